//! A BMv2 or Stratum on this machine, as `/proc` shows it.

use std::{
    collections::BTreeSet,
    fs,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    path::Path,
};

/// A socket's state in `/proc/net/tcp`.
const LISTEN: &str = "0A";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Program {
    Bmv2,
    Stratum,
}

pub struct Process {
    pub program: Program,
    /// Where the controller reaches it.
    pub served: SocketAddr,
    /// Every TCP address that it listens on.
    pub listeners: BTreeSet<SocketAddr>,
    words: Vec<String>,
}

impl Process {
    /// The one in our network namespace that listens at `address`.
    pub fn serving(address: &str) -> Option<Self> {
        let wanted: Vec<_> = address.to_socket_addrs().ok()?.collect();
        let takes = |listener: &&SocketAddr| {
            let any = listener.ip().is_unspecified();
            wanted.iter().any(|one| one == *listener || any && one.port() == listener.port())
        };
        fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
            let dir = entry.path();
            let line = fs::read_to_string(dir.join("cmdline")).ok()?;
            let program = match line.split('\0').next()?.rsplit('/').next()? {
                name if name.ends_with("simple_switch_grpc") => Program::Bmv2,
                "stratum_bmv2" => Program::Stratum,
                _ => return None,
            };
            let listeners = listeners(&dir)?;
            let served = *listeners.iter().find(takes)?;
            let mut words = split(&line);
            // Stratum can take its flags from a file, whose path may be relative to its own place.
            let file = words.iter().position(|word| is_flag(word, "flagfile"));
            if let Some(at) = file.filter(|at| at + 1 < words.len()) {
                let text = fs::read_to_string(dir.join("cwd").join(&words[at + 1])).ok()?;
                words.splice(at..at, split(&text));
            }
            Some(Self { program, served, listeners, words })
        })
    }

    /// The last value of a flag, named without its dashes.
    pub fn flag(&self, name: &str) -> Option<&str> {
        self.values(name).last()
    }

    /// Those on BMv2's command line.
    pub fn interfaces(&self) -> Vec<&str> {
        let ports = self.values("i").chain(self.values("interface"));
        ports.filter_map(|port| port.rsplit('@').next()).collect()
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        self.words.windows(2).filter(move |pair| is_flag(&pair[0], name)).map(|pair| &*pair[1])
    }
}

fn split(text: &str) -> Vec<String> {
    text.split(['\0', '\n', '=']).map(Into::into).collect()
}

fn is_flag(word: &str, name: &str) -> bool {
    word.starts_with('-') && word.trim_start_matches('-') == name
}

/// Our own tables are read, so a process in another network namespace has none.
fn listeners(process: &Path) -> Option<BTreeSet<SocketAddr>> {
    let files = fs::read_dir(process.join("fd")).ok()?.flatten();
    let open: BTreeSet<_> = files.filter_map(|file| fs::read_link(file.path()).ok()).collect();
    let tables = ["tcp", "tcp6"].map(|name| fs::read_to_string(format!("/proc/self/net/{name}")));
    let rows = tables.iter().flatten().flat_map(|table| table.lines()).filter_map(listener);
    let own = rows.filter(|(_, inode)| open.contains(Path::new(&format!("socket:[{inode}]"))));
    Some(own.map(|(address, _)| address).collect())
}

/// The address and inode in a row of `/proc/net/tcp` or `tcp6`, if that socket listens.
fn listener(row: &str) -> Option<(SocketAddr, &str)> {
    let fields: Vec<_> = row.split_whitespace().collect();
    let [_, local, _, LISTEN, _, _, _, _, _, inode, ..] = fields[..] else { return None };
    let (ip, port) = local.split_once(':')?;
    // The kernel prints each four bytes as a number in this machine's byte order.
    let bytes = hex::decode(ip).ok()?;
    let words = bytes.as_chunks::<4>().0.iter().map(|word| u32::from_be_bytes(*word));
    let bytes: Vec<_> = words.flat_map(u32::to_ne_bytes).collect();
    let ip = match <[u8; 4]>::try_from(&bytes[..]) {
        Ok(bytes) => IpAddr::from(bytes),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical(),
    };
    Some((SocketAddr::new(ip, u16::from_str_radix(port, 16).ok()?), inode))
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn flags_are_read_in_either_spelling() {
        let line = "simple_switch_grpc -i 1@a --interface=2@b -cpu_port 1 --cpu_port=2";
        let process = Process {
            program: Program::Bmv2,
            served: ([127, 0, 0, 1], 50).into(),
            listeners: BTreeSet::new(),
            words: split(&line.replace(' ', "\0")),
        };
        assert_eq!((process.interfaces(), process.flag("cpu_port")), (vec!["a", "b"], Some("2")));
    }

    #[test]
    fn a_listener_is_found_but_only_a_switch_is_taken_for_one() {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap();
        assert!(listeners(Path::new("/proc/self")).unwrap().contains(&address));
        assert!(Process::serving(&address.to_string()).is_none());
    }
}
