//! Signing discovery frames, and accepting each only once.

use std::{collections::VecDeque, time::SystemTime};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::{control::io::Key, wire::lldp::Lldp};

/// Frames that a port may have in flight: a burst's worth on a slow link.
const OUTSTANDING: usize = 128;

fn hmac(key: &Key, lldp: &Lldp) -> Hmac<Sha256> {
    Hmac::<Sha256>::new_from_slice(&key.0)
        .expect("HMAC takes a key of any length")
        .chain_update([lldp.message])
        .chain_update(lldp.chassis.0)
        .chain_update(lldp.port.to_be_bytes())
        .chain_update(lldp.sequence.to_be_bytes())
        .chain_update(lldp.nonce.to_be_bytes())
}

pub fn sign(key: &Key, lldp: Lldp) -> Lldp {
    Lldp { proof: hmac(key, &lldp).finalize().into_bytes().into(), ..lldp }
}

pub fn is_signed(key: &Key, lldp: &Lldp) -> bool {
    hmac(key, lldp).verify_slice(&lldp.proof).is_ok()
}

/// The nonces of a port's frames that have been sent and not yet heard, oldest first.
#[derive(Default)]
pub struct Fresh(VecDeque<(u64, SystemTime)>);

impl Fresh {
    pub fn issue(&mut self, nonce: u64, now: SystemTime, expires: SystemTime) {
        self.0.retain(|&(_, expires)| now < expires);
        if self.0.len() == OUTSTANDING {
            self.0.pop_front();
        }
        self.0.push_back((nonce, expires));
    }

    /// Uses a nonce up, with all older ones: a cable does not reorder.
    pub fn spend(&mut self, nonce: u64, now: SystemTime) -> bool {
        let found = self.0.iter().position(|&(issued, expires)| issued == nonce && now < expires);
        found.map(|index| self.0.drain(..=index)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::wire::MacAddr;

    #[test]
    fn the_signature_covers_every_field_that_names_a_link() {
        let key = Key([7; 32]);
        let chassis = MacAddr::from_bits(2);
        let plain = Lldp {
            chassis,
            port: 1,
            time_to_live: 6,
            message: 1,
            sequence: 1,
            nonce: 1,
            proof: [0; 32],
        };
        let signed = sign(&key, plain);
        assert!(is_signed(&key, &signed));
        assert!(!is_signed(&Key([8; 32]), &signed));
        for forged in [
            Lldp { chassis: MacAddr::from_bits(4), ..signed },
            Lldp { port: 2, ..signed },
            Lldp { sequence: 2, ..signed },
            Lldp { nonce: 2, ..signed },
            Lldp { message: 2, ..signed },
        ] {
            assert!(!is_signed(&key, &forged));
        }
    }

    #[test]
    fn a_nonce_is_good_once_and_not_for_long() {
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let mut fresh = Fresh::default();
        (1..=3).for_each(|nonce| fresh.issue(nonce, at(0), at(5)));
        assert!(fresh.spend(2, at(1)));
        assert!(!fresh.spend(2, at(1)) && !fresh.spend(1, at(1)));
        assert!(!fresh.spend(3, at(5)));
    }
}
