//! Signing LLDP with an HMAC (TopoGuard), so that no host can make up a discovery frame.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::{control::io::Key, pipeline::STAMP_BYTES, wire::lldp::Lldp};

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

/// The sending switch may have put its stamp in place of the first bytes.
pub fn is_signed(key: &Key, lldp: &Lldp) -> bool {
    hmac(key, lldp).verify_truncated_right(&lldp.proof[STAMP_BYTES..]).is_ok()
}

#[cfg(test)]
mod tests {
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
}
