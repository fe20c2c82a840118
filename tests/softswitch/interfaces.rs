//! The embedded switch between real Linux hosts.

use std::{net::UdpSocket, os::fd::AsRawFd};

use etherparse::PacketBuilder;
use nix::{
    sys::{
        signal::{Signal, kill},
        socket::{self, MsgFlags, sockopt},
    },
    unistd::Pid,
};
use secap::p4rt::{Client, Event, PortWatch};

use crate::{
    bench::Bench,
    features,
    support::{Net, PATIENCE, block_on, programs::Program, soon},
};

#[test]
#[ignore = "needs root, ip and ethtool"]
fn tcp_crosses_with_offloads_on_off_and_mixed() {
    let bench = Bench::forwarding(&["--threads=2"]);
    bench.assert_tcp_works();
    // The kernel now segments on the way out, and the receiver checks every sum.
    bench.net.sh("ethtool -K p2 tx off");
    bench.hosts[1].sh("ethtool -K eth0 rx off");
    bench.assert_tcp_works();
    bench.hosts[0].sh("ethtool -K eth0 tx off gso off");
    bench.assert_tcp_works();
}

#[test]
#[ignore = "needs root, ip and ethtool"]
fn tcp_segments_that_were_sent_as_one_arrive_as_they_came() {
    let bench = Bench::forwarding(&[]);
    bench.net.sh("ethtool -K p2 tx off");
    let (sender, tap) = (bench.hosts[0].sender(), bench.tap(1));

    let segment = |number: u32| {
        let ethernet = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 9]);
        let tcp = ethernet.ipv6([1; 16], [3; 16], 64).tcp(5, 6, number * 999, 8).ack(1);
        let (tcp, mut frame) = (if number % 5 == 4 { tcp.psh() } else { tcp }, Vec::new());
        tcp.write(&mut frame, &[number as u8; 999]).unwrap();
        frame
    };
    let switch = Pid::from_raw(bench.switch.process.0.id() as i32);
    for tag in [&[][..], &[0x81, 0, 0, 7]] {
        // So that the switch finds them all waiting.
        kill(switch, Signal::SIGSTOP).unwrap();
        for frame in (0..20).map(segment) {
            let frame = [&frame[..12], tag, &frame[12..]].concat();
            socket::send(sender.as_raw_fd(), &frame, MsgFlags::empty()).unwrap();
        }
        kill(switch, Signal::SIGCONT).unwrap();
        // The tap gets the tag as metadata.
        for frame in (0..20).map(segment) {
            let mut buffer = [0; 2000];
            let length = socket::recv(tap.as_raw_fd(), &mut buffer, MsgFlags::empty()).unwrap();
            assert_eq!(buffer[..length], frame);
        }
    }
}

#[test]
#[ignore = "needs root and ip"]
fn udp_that_was_left_to_offload_arrives_as_datagrams() {
    let bench = Bench::forwarding(&[]);
    let [sender, receiver] =
        bench.hosts.each_ref().map(|host| host.enter(|| UdpSocket::bind("0.0.0.0:9").unwrap()));
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    socket::setsockopt(&sender, sockopt::UdpGsoSegment, &1000).unwrap();
    let data: Vec<u8> = (0..=250).cycle().take(4500).collect();
    sender.send_to(&data, "10.0.0.2:9").unwrap();
    for expected in data.chunks(1000) {
        let mut buffer = [0; 5000];
        let length = receiver.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], expected);
    }
}

#[test]
#[ignore = "needs root and ip"]
fn the_pipeline_sees_the_tags_that_were_on_the_wire() {
    let bench = Bench::new(&[]);
    bench.net.sh("ip link set p1 mtu 9000");
    bench.hosts[0].sh("ip link set eth0 mtu 9000");
    let sender = bench.hosts[0].sender();
    bench.net.enter(|| {
        block_on(async {
            let (_, mut session) = bench.switch.load(Program::load("features").0).await;
            for (tag, length) in
                [([0x81, 0, 0, 0], 60), ([0x88, 0xa8, 0xe0, 5], 60), ([0x81, 0, 0, 9], 8000)]
            {
                // `features.p4` hands the controller a frame that starts so.
                let mut frame = [&[0x0f, 0][..], &[2; 10], &tag, &[0x81, 0, 0, 7]].concat();
                frame.resize(length, 0x55);
                socket::send(sender.as_raw_fd(), &frame, MsgFlags::empty()).unwrap();
                let Event::Packet(packet) = soon(session.next()).await.unwrap() else { panic!() };
                assert_eq!(packet.payload[..features::WORK_BYTES], frame[..features::WORK_BYTES]);
                assert!(packet.payload.ends_with(&frame[features::WORK_BYTES..]));
            }
        });
    });
}

#[test]
#[ignore = "needs root and ip"]
fn ports_follow_their_interfaces() {
    async fn until(watch: &mut PortWatch, wanted: [bool; 3]) {
        while !watch.current().iter().map(|status| status.up).eq(wanted) {
            soon(watch.next()).await.unwrap();
        }
    }
    let bench = Bench::forwarding(&["-i3@p3", "--wait-for-interfaces"]);
    bench.net.enter(|| {
        block_on(async {
            let client = Client::connect(&bench.switch.target).await.unwrap();
            let mut watch = client.ports().await.unwrap().unwrap();
            let names: Vec<_> = watch.current().into_iter().map(|it| (it.port, it.name)).collect();
            assert_eq!(names, [(1, "p1".into()), (2, "p2".into()), (3, "p3".into())]);
            until(&mut watch, [true, true, false]).await;

            bench.hosts[1].sh("ip link set eth0 down");
            until(&mut watch, [true, false, false]).await;
            bench.net.sh("ip link set p1 down; ip link del p2");
            until(&mut watch, [false; 3]).await;

            let third = Net::new();
            bench.net.plug(3, &third);
            bench.net.plug(2, &bench.hosts[1]);
            bench.net.sh("ip link set p1 up");
            until(&mut watch, [true; 3]).await;
        });
    });
    bench.assert_tcp_works();
}
