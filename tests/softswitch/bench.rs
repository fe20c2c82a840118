//! The embedded switch with two real Linux hosts on it.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    os::fd::OwnedFd,
    thread,
};

use nix::sys::{
    socket::{self, AddressFamily, SockFlag, SockProtocol, SockType, sockopt},
    time::TimeVal,
};

use crate::support::{Net, PATIENCE, Running, block_on, programs::Program};

pub struct Bench {
    pub switch: Running,
    pub net: Net,
    pub hosts: [Net; 2],
}

impl Bench {
    pub fn new(options: &[&str]) -> Self {
        let (net, hosts) = (Net::new(), [Net::new(), Net::new()]);
        (1..).zip(&hosts).for_each(|(port, host)| net.plug(port, host));
        let switch = net.enter(|| Running::embedded(&[&["-i1@p1", "-i2@p2"], options].concat()));
        Self { switch, net, hosts }
    }

    pub fn forwarding(options: &[&str]) -> Self {
        let (bench, program) = (Self::new(options), Program::load("l2"));
        bench.net.enter(|| {
            block_on(async {
                let (_, session) = bench.switch.load(program.0.clone()).await;
                assert_eq!(session.writer().write(program.l2_updates(&[1, 2])).await, Ok(vec![]));
            });
        });
        bench
    }

    /// A socket that gets every frame that reaches or leaves a host.
    pub fn tap(&self, host: usize) -> OwnedFd {
        let (family, kind) = (AddressFamily::Packet, SockType::Raw);
        let open = || socket::socket(family, kind, SockFlag::SOCK_CLOEXEC, SockProtocol::EthAll);
        let tap = self.hosts[host].enter(open).unwrap();
        socket::setsockopt(&tap, sockopt::ReceiveTimeout, &TimeVal::new(60, 0)).unwrap();
        socket::setsockopt(&tap, sockopt::RcvBufForce, &(8 << 20)).unwrap();
        tap
    }

    /// Sends some megabytes from the first host to the second, which must all arrive.
    pub fn assert_tcp_works(&self) {
        let listener = self.hosts[1].enter(|| TcpListener::bind("10.0.0.2:0").unwrap());
        let address = listener.local_addr().unwrap();
        let mut sender =
            self.hosts[0].enter(|| TcpStream::connect_timeout(&address, PATIENCE).unwrap());
        let (mut receiver, mut received) = (listener.accept().unwrap().0, Vec::new());
        receiver.set_read_timeout(Some(PATIENCE)).unwrap();
        let data: Vec<u8> = (0..=250).cycle().take(4 << 20).collect();
        let copy = data.clone();
        thread::spawn(move || sender.write_all(&copy));
        receiver.read_to_end(&mut received).unwrap();
        assert!(received == data);
    }
}
