//! Sets of numbers, written as one number, as text such as `1-24, 49`, or as a list of those.

use std::{collections::BTreeSet, fmt};

use serde::{Deserializer, Serialize, Serializer, de};

/// Reads such a set.
pub(super) struct Reader<T> {
    /// What the numbers are, with an example.
    pub expecting: &'static str,
    pub parse: fn(&str) -> Result<BTreeSet<T>, String>,
}

impl<'de, T: Ord> de::DeserializeSeed<'de> for &Reader<T> {
    type Value = BTreeSet<T>;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<BTreeSet<T>, D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de, T: Ord> de::Visitor<'de> for &Reader<T> {
    type Value = BTreeSet<T>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.expecting)
    }

    fn visit_unit<E: de::Error>(self) -> Result<BTreeSet<T>, E> {
        Ok(BTreeSet::new())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<BTreeSet<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<BTreeSet<T>, E> {
        (self.parse)(text).map_err(E::custom)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<BTreeSet<T>, A::Error> {
        let mut all = BTreeSet::new();
        while let Some(more) = items.next_element_seed(self)? {
            all.extend(more);
        }
        Ok(all)
    }
}

/// Writes a list, with each run of numbers as a range.
pub(super) fn write<S: Serializer>(numbers: &[u16], out: S) -> Result<S::Ok, S::Error> {
    #[derive(Serialize)]
    #[serde(untagged)]
    enum Run {
        One(u16),
        Range(String),
    }

    out.collect_seq(numbers.chunk_by(|&a, &b| b.checked_sub(a) == Some(1)).map(|run| match run {
        [first, .., last] => Run::Range(format!("{first}-{last}")),
        _ => Run::One(run[0]),
    }))
}
