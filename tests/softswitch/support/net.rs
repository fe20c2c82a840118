use std::{
    fs::File,
    os::fd::{AsRawFd, OwnedFd},
    process::Command,
    thread,
};

use nix::{
    ifaddrs::getifaddrs,
    sched::{CloneFlags, setns, unshare},
    sys::socket::{self, AddressFamily, SockFlag, SockType},
};

/// A network namespace with no name, which goes when this and its processes do.
pub struct Net(File);

impl Net {
    /// IPv6 is off in it, so that nothing sends a frame unasked.
    pub fn new() -> Self {
        let net = on_a_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("making a network namespace needs root");
            let _ = std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
            Self(File::open("/proc/thread-self/ns/net").unwrap())
        });
        net.sh("ip link set lo up");
        net
    }

    /// Sockets and processes that `act` makes stay inside.
    pub fn enter<T: Send>(&self, act: impl FnOnce() -> T + Send) -> T {
        on_a_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
            act()
        })
    }

    /// Runs a script that must succeed, and returns what it printed.
    pub fn sh(&self, script: &str) -> String {
        let output = self.enter(|| Command::new("sh").args(["-ec", script]).output().unwrap());
        let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        assert!(output.status.success(), "`{script}` failed: {out}{err}");
        out.into_owned()
    }

    /// Cables port `pN` here to `eth0` of `host`, which becomes 10.0.0.N and 02:00:00:00:00:0N.
    pub fn plug(&self, n: u16, host: &Self) {
        let there = format!("/proc/{}/fd/{}", std::process::id(), host.0.as_raw_fd());
        self.sh(&format!("ip link add p{n} up type veth peer name eth0 netns {there}"));
        host.sh(&format!(
            "ip link set eth0 address 02:00:00:00:00:0{n} up; ip addr add 10.0.0.{n}/24 dev eth0"
        ));
    }

    /// A socket that sends whole frames from `eth0`.
    pub fn sender(&self) -> OwnedFd {
        self.enter(|| {
            let mut interfaces = getifaddrs().unwrap().filter(|it| it.interface_name == "eth0");
            let address = interfaces.find_map(|it| it.address?.as_link_addr().copied()).unwrap();
            let (family, flags) = (AddressFamily::Packet, SockFlag::SOCK_CLOEXEC);
            let sender = socket::socket(family, SockType::Raw, flags, None).unwrap();
            socket::bind(sender.as_raw_fd(), &address).unwrap();
            sender
        })
    }
}

fn on_a_thread<T: Send>(act: impl FnOnce() -> T + Send) -> T {
    let result = thread::scope(|scope| scope.spawn(act).join());
    result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
