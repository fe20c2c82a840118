//! The state that outlives the controller, as records of a kind and a key. Each owner reads and
//! writes its own kinds.

use std::{collections::BTreeMap, fmt::Display, mem, str::FromStr};

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::control::{api::Refusal, io::Record};

#[derive(Default)]
pub struct Store {
    /// By kind, then key. Only a value that differs from this is written.
    held: BTreeMap<String, BTreeMap<String, Value>>,
    unsaved: Vec<Record>,
    /// How many saves have been taken.
    taken: u64,
    /// How many of them are safe, where whatever runs the controller tells.
    stored: Option<u64>,
}

impl Store {
    pub fn new(records: Vec<Record>) -> Self {
        let mut store = Self::default();
        for Record { kind, key, value } in records {
            store.held.entry(kind).or_default().extend(value.map(|value| (key, value)));
        }
        store
    }

    /// The records of one kind.
    pub fn read<K: FromStr<Err: Display>, V: DeserializeOwned>(
        &self,
        kind: &str,
    ) -> Result<Vec<(K, V)>, Refusal> {
        let records = self.held.get(kind).into_iter().flatten();
        records
            .map(|(key, value)| {
                let damaged = |cause: &dyn Display| {
                    Refusal::new(format!("the stored {kind} {key:?} is damaged: {cause}"))
                        .help("restore a backup, or move the store away to start afresh")
                };
                let value = V::deserialize(value).map_err(|error| damaged(&error))?;
                Ok((key.parse().map_err(|error| damaged(&error))?, value))
            })
            .collect()
    }

    /// `None` deletes the record.
    pub fn save(&mut self, kind: &str, key: &dyn Display, value: Option<impl Serialize>) {
        let value = value.and_then(|value| serde_json::to_value(value).ok());
        let (records, key) = (self.held.entry(kind.into()).or_default(), key.to_string());
        if records.get(&key) == value.as_ref() {
            return;
        }
        match value.clone() {
            Some(value) => records.insert(key.clone(), value),
            None => records.remove(&key),
        };
        self.unsaved.push(Record { kind: kind.into(), key, value });
    }

    pub fn records(&self) -> Vec<Record> {
        let kinds = self.held.iter();
        let records = kinds.flat_map(|(kind, held)| held.iter().map(move |record| (kind, record)));
        let records = records.map(|(kind, (key, value))| Record {
            kind: kind.clone(),
            key: key.clone(),
            value: Some(value.clone()),
        });
        records.collect()
    }

    pub fn take_unsaved(&mut self) -> Vec<Record> {
        self.taken = self.saves();
        mem::take(&mut self.unsaved)
    }

    /// The number of saves that every change so far is among.
    pub fn saves(&self) -> u64 {
        self.taken + u64::from(!self.unsaved.is_empty())
    }

    pub fn note_stored(&mut self, saves: u64) {
        self.stored = Some(saves);
    }

    pub fn holds(&self, saves: u64) -> bool {
        self.stored.is_none_or(|stored| stored >= saves)
    }
}
