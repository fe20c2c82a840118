//! The register channel: one message writes some of a port's registers and returns them all.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use super::{Register, Variance, mac_bits, mac_from_bits, p4::Op, packet::packet_out};
use crate::{
    config::PortNo,
    p4rt::{decode, encode, v1::PacketOut},
    wire::MacAddr,
};

impl Register {
    /// Those that the channel carries, in the order that it does.
    pub fn carried() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(|&register| register as u32 <= u32::BITS)
    }

    /// A cell's value as a person would write it.
    pub fn show(self, value: u128) -> String {
        match self {
            Self::MacLock | Self::ProbeMac | Self::Ipv4Lock | Self::Ipv6Lock if value == 0 => {
                "-".into()
            }
            Self::MacLock | Self::ProbeMac => MacAddr::from_bits(value as u64).to_string(),
            Self::Ipv4Lock => Ipv4Addr::from_bits(value as u32).to_string(),
            Self::Ipv6Lock => Ipv6Addr::from_bits(value).to_string(),
            Self::VetVerdict => Variance::from_number(value)
                .map_or_else(|| value.to_string(), |verdict| verdict.name().into()),
            _ => value.to_string(),
        }
    }

    /// Reads what [`show`](Self::show) writes, or a number in decimal or `0x` form.
    pub fn parse(self, text: &str) -> Option<u128> {
        let number = match text.strip_prefix("0x") {
            Some(digits) => u128::from_str_radix(digits, 16).ok(),
            None => text.parse().ok(),
        };
        let value = number.or_else(|| match self {
            _ if text == "-" => Some(0),
            Self::MacLock | Self::ProbeMac => text.parse().ok().map(mac_bits),
            Self::Ipv4Lock => text.parse().ok().map(|ip: Ipv4Addr| ip.to_bits().into()),
            Self::Ipv6Lock => text.parse().ok().map(Ipv6Addr::to_bits),
            Self::VetVerdict => Variance::from_name(text).map(|one| one as u128),
            _ => None,
        })?;
        (u128::BITS - value.leading_zeros() <= self.bits()).then_some(value)
    }
}

/// New values for some of a port's registers. Slots left out of a register are emptied.
pub type RegisterWrites = BTreeMap<Register, Vec<u128>>;

/// The message that applies `writes` to a port. Its answer carries the same `sequence`.
pub fn exchange(port: PortNo, sequence: u32, writes: &RegisterWrites) -> PacketOut {
    let mask = writes.keys().fold(0u32, |mask, &register| mask | 1 << (register as u32 - 1));
    let mut payload = [sequence.to_be_bytes(), mask.to_be_bytes()].concat();
    for register in Register::carried() {
        for slot in 0..register.slots() {
            let value = writes.get(&register).and_then(|cells| cells.get(slot));
            payload.extend(encode(value.copied().unwrap_or(0), register.bits()));
        }
    }
    packet_out(Op::Registers as u8, port, payload)
}

/// The registers of one port.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Registers(pub RegisterWrites);

impl Registers {
    /// Reads the answer to an [`exchange`], with its sequence number.
    pub fn read(payload: &[u8]) -> Option<(u32, Self)> {
        let (sequence, rest) = payload.split_first_chunk()?;
        let mut rest = rest.get(4..)?;
        let mut registers = Self::default();
        for register in Register::carried() {
            let width = register.bits() as usize / 8;
            let cells;
            (cells, rest) = rest.split_at_checked(width * register.slots())?;
            registers.0.insert(register, cells.chunks(width).filter_map(decode).collect());
        }
        Some((u32::from_be_bytes(*sequence), registers))
    }

    /// The registers that lock a port to these addresses.
    pub fn locks(mac: Option<MacAddr>, ips: &[IpAddr], host_seen: bool) -> Self {
        let (mut ipv4, mut ipv6) = (Vec::new(), Vec::new());
        for ip in ips {
            match ip {
                IpAddr::V4(ip) => ipv4.push(ip.to_bits().into()),
                IpAddr::V6(ip) => ipv6.push(ip.to_bits()),
            }
        }
        ipv4.truncate(Register::Ipv4Lock.slots());
        ipv6.truncate(Register::Ipv6Lock.slots());
        Self(BTreeMap::from([
            (Register::MacLock, mac.map(mac_bits).into_iter().collect()),
            (Register::Ipv4Lock, ipv4),
            (Register::Ipv6Lock, ipv6),
            (Register::HostSeen, host_seen.then_some(1).into_iter().collect()),
        ]))
    }

    /// The cells of a register that are not empty, in ascending order.
    pub fn filled(&self, register: Register) -> Vec<u128> {
        let cells = self.0.get(&register).into_iter().flatten();
        let mut cells: Vec<u128> = cells.copied().filter(|&cell| cell != 0).collect();
        cells.sort();
        cells
    }

    pub fn mac(&self) -> Option<MacAddr> {
        mac_from_bits(*self.filled(Register::MacLock).first()?)
    }

    pub fn ips(&self) -> Vec<IpAddr> {
        let ipv4 = self.filled(Register::Ipv4Lock).into_iter();
        let ipv6 = self.filled(Register::Ipv6Lock).into_iter();
        ipv4.map(|bits| Ipv4Addr::from_bits(bits as u32).into())
            .chain(ipv6.map(|bits| Ipv6Addr::from_bits(bits).into()))
            .collect()
    }

    /// The writes that make `other` hold what these registers do.
    pub fn changes_from(&self, other: &Self) -> RegisterWrites {
        let mut writes = self.0.clone();
        writes.retain(|&register, _| self.filled(register) != other.filled(register));
        writes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_reads_back_and_a_short_one_is_refused() {
        let ips = ["10.0.0.1".parse().unwrap(), "fe80::1".parse().unwrap()];
        let locks = Registers::locks(Some(MacAddr::from_bits(7)), &ips, true);
        let payload = exchange(1, 9, &locks.0).payload;
        let (sequence, read) = Registers::read(&payload).unwrap();
        assert_eq!((sequence, read.mac(), read.ips()), (9, locks.mac(), ips.to_vec()));
        assert!(locks.changes_from(&read).is_empty());
        assert!((0..payload.len()).all(|length| Registers::read(&payload[..length]).is_none()));
    }

    #[test]
    fn a_value_must_fit_its_register() {
        assert_eq!(Register::Ipv4Lock.parse("10.0.0.1"), Some(0x0a00_0001));
        assert_eq!(Register::HostSeen.parse("0xff"), Some(255));
        assert_eq!(Register::HostSeen.parse("256"), None);
        assert_eq!(Register::MacLock.parse("10.0.0.1"), None);
    }
}
