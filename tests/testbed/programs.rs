//! Hosts that run Debian's network programs.

use std::time::Instant;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::bed::{Bed, Running, assert_has, until};

crate::on_each_target! { "needs root, dhclient, udhcpc, dnsmasq, radvd, keepalived and lldpd":
    dhclient_gets_a_lease_in_secure_mode,
    clients_lease_and_renew_from_dnsmasq,
    slaac_works_from_radvd,
    keepalived_fails_over,
    a_host_with_lldpd_stays_reachable,
    a_host_that_moves_is_reached_again,
}

/// The clients' own scripts would rewrite this machine's /etc/resolv.conf.
fn dhclient(bed: &Bed, host: &str) -> Running {
    bed.script(
        "dhclient.sh",
        "[ -z \"$new_ip_address\" ] || ip address replace $new_ip_address/24 dev $interface\n\
         echo \"did $reason $new_ip_address\" >&2",
    );
    let files = bed.path(host).display().to_string();
    bed.write(&format!("{host}.leases"), "");
    let options = format!("-cf /dev/null -lf {files}.leases -pf {files}.pid -sf $PWD/dhclient.sh");
    bed.spawn(host, &format!("{host}.log"), &format!("dhclient -4 -d -e PATH=$PATH {options} eth0"))
}

fn udhcpc(bed: &Bed, host: &str) -> Running {
    bed.script(
        "udhcpc.sh",
        "[ -z \"$ip\" ] || ip address replace $ip/24 dev $interface\necho \"did $1 $ip\" >&2",
    );
    bed.spawn(host, &format!("{host}.log"), "udhcpc -f -i eth0 -s $PWD/udhcpc.sh")
}

/// Waits until a client's script has run for `reason`, and returns the address that it was given.
#[track_caller]
pub fn await_lease(bed: &Bed, host: &str, reason: &str) -> String {
    let (log, mark) = (format!("{host}.log"), format!("did {reason} "));
    let address = || Some(bed.read(&log).split_once(&mark)?.1.split_once('\n')?.0.to_owned());
    until(&format!("{host} {mark}"), || address().is_some());
    address().unwrap()
}

fn dhclient_gets_a_lease_in_secure_mode(target: &str) {
    let bed = Bed::up(target, "paper");
    bed.secap("mode set s1 secure");
    bed.sh("x1", "ip address add 10.0.0.50/24 dev eth0");
    assert!(!bed.pings("x1", "10.0.0.3"), "an unbound port is admitted");
    bed.sh("x1", "ip address flush dev eth0");

    let _clients = [dhclient(&bed, "x1"), dhclient(&bed, "h1")];
    let address = await_lease(&bed, "x1", "BOUND");
    // The binding is in the switch before the client has its lease, so the first ping passes.
    bed.sh("x1", "ping -c 1 -W 20 10.0.0.3");
    assert_eq!(address, "10.0.0.100");
    assert_has(&bed.secap("registers s1 --port 4"), &address);
    assert_eq!(await_lease(&bed, "h1", "BOUND"), "10.0.0.1");
    bed.await_ping("h1", &address);
}

fn clients_lease_and_renew_from_dnsmasq(target: &str) {
    let bed = Bed::from_yaml(target, include_str!("../../testbed/office.yaml"));
    let _server = bed.spawn(
        "gateway",
        "dnsmasq.log",
        "dnsmasq --no-daemon --conf-file=/dev/null --port=0 --interface=eth0 --no-ping \
         --dhcp-leasefile=$PWD/dnsmasq.leases --dhcp-range=10.0.0.100,10.0.0.199,2m \
         --dhcp-option=option:T1,3",
    );
    until("dnsmasq serves", || bed.read("dnsmasq.log").contains("IP range"));
    let (_isc, busybox) = (dhclient(&bed, "desk1"), udhcpc(&bed, "desk2"));
    let leased = [await_lease(&bed, "desk1", "BOUND"), await_lease(&bed, "desk2", "bound")];
    bed.await_ping("desk1", &leased[1]);

    busybox.signal(Signal::SIGUSR1);
    assert_eq!([await_lease(&bed, "desk1", "RENEW"), await_lease(&bed, "desk2", "renew")], leased);
    assert!(!bed.read("desk2.log").contains("broadcasting renew"), "the unicast renewal was lost");
    for (host, port, address) in [("desk1", "s2:2", &leased[0]), ("desk2", "s2:3", &leased[1])] {
        bed.await_ping(host, "10.0.0.1");
        assert_eq!(bed.port(port)["ips"], Value::from([address.as_str()]));
        bed.assert_no_drops(port);
    }
}

fn slaac_works_from_radvd(target: &str) {
    let bed = Bed::from_yaml(target, include_str!("../../testbed/office.yaml"));
    bed.write("radvd.conf", "interface eth0 { AdvSendAdvert on; prefix 2001:db8::/64 {}; };");
    bed.sh("printer", "echo 2 > /proc/sys/net/ipv6/conf/eth0/use_tempaddr");
    bed.sh("gateway", "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding");
    let _router =
        bed.spawn("gateway", "radvd.log", "radvd -n -m stderr -C radvd.conf -p $PWD/radvd.pid");
    let addresses =
        || bed.sh("printer", "ip -6 -o address show scope global -tentative | awk '{print $4}'");
    until("the printer has a stable and a temporary address", || addresses().lines().count() == 2);
    for address in addresses().lines().map(|net| net.trim_end_matches("/64")) {
        bed.await_ping("printer", &format!("-I {address} 2001:db8::1"));
        bed.await_ping("gateway", address);
    }
    assert_has(&bed.sh("printer", "ip -6 route show default"), "via fe80::");
    bed.assert_no_drops("s1:1");
    bed.assert_no_drops("s2:4");
}

fn keepalived_fails_over(target: &str) {
    let bed = Bed::from_yaml(target, include_str!("../../testbed/routers.yaml"));
    let start = |router: &str, priority: u8| {
        let instance = |id: u8, option: &str| {
            format!(
                "vrrp_instance v{id} {{\n interface eth0\n {option}\n virtual_router_id {id}\n \
                 advert_int 0.3\n priority {priority}\n virtual_ipaddress {{\n 10.0.0.{id}\n }}\n}}\n"
            )
        };
        let instances = instance(253, "") + &instance(254, "use_vmac");
        bed.write(
            &format!("{router}.conf"),
            &format!("global_defs {{\n vrrp_version 3\n}}\n{instances}"),
        );
        let files = format!("-f $PWD/{router}.conf -p $PWD/{router}.pid -r $PWD/{router}.vrrp");
        bed.spawn(router, &format!("{router}.log"), &format!("keepalived -nlGP {files}"))
    };
    let await_master = |router: &str, mac: &str| {
        until(&format!("{router} answers for both addresses"), || {
            let reached = |address: &str, mac: &str| {
                bed.sh(router, "ip address").contains(address)
                    && bed.pings("h1", address)
                    && bed.sh("h1", &format!("ip neighbour show {address}")).contains(mac)
            };
            reached("10.0.0.253", mac) && reached("10.0.0.254", "00:00:5e:00:01:fe")
        })
    };
    let _routers = [start("r1", 200), start("r2", 100)];
    await_master("r1", "02:00:00:00:01:01");
    bed.secap("testbed link s1:1 down");
    println!("{target}: failed over in {:?}", await_master("r2", "02:00:00:00:01:02"));
    bed.secap("testbed link s1:1 up");
    until("r2 has stepped down", || !bed.sh("r2", "ip address").contains("10.0.0.254"));
    await_master("r1", "02:00:00:00:01:01");
    bed.assert_no_drops("s1:1");
    bed.assert_no_drops("s2:1");
}

fn a_host_with_lldpd_stays_reachable(target: &str) {
    let bed = Bed::up(target, "paper");
    // h1 gives its MAC as its chassis ID. x1 has never spoken, and claims to be a switch.
    let settings = [("h1", ""), ("x1", "configure system chassisid s3")];
    let _daemons = settings.map(|(host, chassis)| {
        bed.write(
            &format!("{host}.conf"),
            &format!("configure lldp tx-interval 200ms\n{chassis}\n"),
        );
        // Its helper drops privileges, and must still reach the socket.
        std::fs::set_permissions(bed.path(""), std::os::unix::fs::PermissionsExt::from_mode(0o755))
            .unwrap();
        let files = format!("-u $PWD/{host}.sock -O $PWD/{host}.conf");
        bed.spawn(host, &format!("{host}.log"), &format!("lldpd -d -I eth0 {files}"))
    });
    let stream = bed.stream("h3", "10.0.0.1");
    let sent =
        || bed.sh("x1", "cat /sys/class/net/eth0/statistics/tx_packets").trim().parse::<u32>();
    until("lldpd has spoken often", || sent().unwrap() >= 8);
    stream.assert_none_lost();
    bed.sh("x1", "ip address add 10.0.0.9/24 dev eth0");
    bed.await_ping("h3", "10.0.0.9");
    assert_eq!([&bed.port("s1:1")["role"], &bed.port("s1:4")["role"]], ["edge"; 2]);
    assert_eq!(bed.json("links").as_array().unwrap().len(), 2);
}

fn a_host_that_moves_is_reached_again(target: &str) {
    let bed = Bed::up(target, "paper");
    bed.await_ping("h1", "10.0.0.2");
    until("h1 is known", || bed.port("s1:1")["mac"] == "02:00:00:00:00:01");
    bed.secap("testbed link s1:1 down");
    bed.sh("x3", "ip link set eth0 address 02:00:00:00:00:01; ip address add 10.0.0.1/24 dev eth0");
    let start = Instant::now();
    bed.sh("x3", "ping -c 1 -i 0.05 -w 40 10.0.0.2 || ping -c 1 -i 0.05 -w 20 10.0.0.2");
    println!("{target}: the host was back after {:?}", start.elapsed());
    bed.await_ping("h4", "10.0.0.1");
    assert_eq!(bed.port("s3:1")["mac"], "02:00:00:00:00:01");
    assert_eq!(bed.port("s1:1")["mac"], Value::Null);
}
