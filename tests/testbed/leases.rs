//! DHCP's corners, with Debian's clients, server and relay.

use std::{
    fs,
    time::{Duration, SystemTime},
};

use secap::{testbed::Network, wire::Udp};

use crate::{
    bed::{Bed, Running, assert_has, until},
    ordinary::{has_said, two_switches},
    programs::await_lease,
};

crate::on_each_target! { "needs root, dhclient, udhcpc, dnsmasq and dhcrelay":
    a_machine_boots_again_and_again_with_new_client_ids,
    forty_visitors_are_served_behind_one_port,
    a_parent_interface_renews_for_its_macvlan,
    a_refusal_from_the_server_that_was_not_chosen_ends_no_lease,
    a_reply_is_not_sent_back_out_of_its_servers_port,
    odd_options_do_not_hide_the_lease_time,
    a_dhcpv6_client_that_confirms_its_address_is_bound,
    the_built_in_server_minds_client_ids_relays_and_silent_hosts,
}

/// h1 and h2 may serve, and the controller does not.
fn with_outside_servers(target: &str, mode_of_x1: &str) -> Bed {
    let ports =
        format!("s1:1: {{trust: [dhcp]}}, s2:1: {{trust: [dhcp]}}, s1:3: {{mode: {mode_of_x1}}}");
    two_switches(target, &format!("ports: {{{ports}}}"))
}

fn dnsmasq(bed: &Bed, host: &str, options: &str) -> Running {
    let log = format!("{host}.log");
    let common = "--no-daemon --conf-file=/dev/null --port=0 --no-ping";
    let line = format!("dnsmasq {common} --dhcp-leasefile=$PWD/{host}.leases {options}");
    let server = bed.spawn(host, &log, &line);
    until("dnsmasq serves", || bed.read(&log).contains("IP range"));
    server
}

/// Has udhcpc get a lease and end. Returns the address, which the interface does not get.
#[track_caller]
fn lease(bed: &Bed, host: &str, options: &str) -> String {
    bed.script("once.sh", "[ $1 != bound ] || echo leased $ip");
    let said = bed.sh(host, &format!("udhcpc -fnq -t 40 -T 1 -s $PWD/once.sh {options}"));
    said.split_once("leased ").unwrap().1.lines().next().unwrap().into()
}

/// The binding is in the switch before the client has its lease, so the first ping passes.
#[track_caller]
fn use_address(bed: &Bed, host: &str, address: &str) {
    let take = format!("ip -4 address flush dev eth0; ip address add {address}/24 dev eth0");
    bed.sh(host, &format!("{take}; ping -c 1 -W 20 10.0.0.2"));
}

/// Its leases are kept from one run to the next.
fn dhclient(bed: &Bed, options: &str, script: &str) -> Running {
    bed.script("dhclient.sh", &format!("{script}\necho \"did $reason $address\" >&2"));
    fs::File::options().create(true).append(true).open(bed.path("x1.leases")).unwrap();
    let files = "-cf /dev/null -lf $PWD/x1.leases -pf $PWD/x1.pid -sf $PWD/dhclient.sh";
    bed.spawn("x1", "x1.log", &format!("dhclient -d -e PATH=$PATH {files} {options}"))
}

/// The payloads of the servers' messages that a host gets from its switch while `act` runs.
fn replies_to(bed: &Bed, host: &str, act: impl FnOnce()) -> Vec<Vec<u8>> {
    let mut network = bed.open();
    network.tap(host).unwrap();
    act();
    let frames = network.receive(host).unwrap();
    let datagrams = frames.iter().filter_map(|captured| Udp::parse(&captured.frame));
    datagrams.filter(|udp| udp.src.port() == 67).map(|udp| udp.payload.to_vec()).collect()
}

fn a_machine_boots_again_and_again_with_new_client_ids(target: &str) {
    let bed = with_outside_servers(target, "secure");
    let _server = dnsmasq(&bed, "h2", "--dhcp-range=10.0.0.100,10.0.0.199,1h");
    // More than the four clients that a port may have.
    for stage in 1..=6 {
        use_address(&bed, "x1", &lease(&bed, "x1", &format!("-x 0x3d:ff0{stage}")));
    }
    bed.assert_no_drops("s1:3");
}

fn forty_visitors_are_served_behind_one_port(target: &str) {
    let bed = with_outside_servers(target, "multi-host");
    let _server = dnsmasq(&bed, "h2", "--dhcp-range=10.0.0.100,10.0.0.199,1h");
    for visitor in 10..50 {
        bed.sh(
            "x1",
            &format!(
                "ip address flush dev eth0; ip link set eth0 address 02:00:00:00:07:{visitor}"
            ),
        );
        use_address(&bed, "x1", &lease(&bed, "x1", ""));
    }
    assert_has(&bed.read("h2.log"), "DHCPRELEASE");
}

fn a_parent_interface_renews_for_its_macvlan(target: &str) {
    let bed = with_outside_servers(target, "multi-host");
    let _server =
        dnsmasq(&bed, "h2", "--dhcp-range=10.0.0.100,10.0.0.199,2m --dhcp-option=option:T1,3");
    bed.sh(
        "x1",
        "ip address add 10.0.0.7/24 dev eth0; ip link add link eth0 name child up type macvlan",
    );
    // Only the parent has a route, so the renewal leaves by it.
    let script =
        "address=$new_ip_address; [ -z $address ] || ip address replace $address/32 dev child";
    let _client = dhclient(&bed, "-4 child", script);
    assert_eq!(await_lease(&bed, "x1", "BOUND"), await_lease(&bed, "x1", "RENEW"));
    assert_has(&bed.read("x1.log"), "on child to 10.0.0.2 port 67");
    bed.assert_no_drops("s1:3");
}

fn a_refusal_from_the_server_that_was_not_chosen_ends_no_lease(target: &str) {
    let bed = with_outside_servers(target, "secure");
    let _servers = [("h1", 10), ("h2", 20)].map(|(host, tens)| {
        dnsmasq(
            &bed,
            host,
            &format!("--dhcp-authoritative --dhcp-range=10.0.0.{tens}0,10.0.0.{tens}9,1h"),
        )
    });
    let refusals = || (bed.read("h1.log") + &bed.read("h2.log")).matches("DHCPNAK").count();
    for _ in 0..6 {
        let before = refusals();
        let address = lease(&bed, "x1", "");
        until("the other server has refused", || refusals() > before);
        use_address(&bed, "x1", &address);
        assert_eq!(bed.port("s1:3")["ips"][0], address);
    }
}

fn a_reply_is_not_sent_back_out_of_its_servers_port(target: &str) {
    let bed = two_switches(
        target,
        "ports: {s2:1: {trust: [dhcp]}, s1:3: {trust: [dhcp], mode: multi-host}}",
    );
    bed.sh(
        "x1",
        "for name in server client; do ip link add link eth0 name $name up type macvlan mode bridge; done
         ip address add 10.0.0.7/24 dev server; ping -c 1 -w 20 10.0.0.2",
    );
    let _server = dnsmasq(&bed, "x1", "--interface=server --dhcp-range=10.0.0.100,10.0.0.199,1h");
    let echoes = replies_to(&bed, "x1", || {
        let address = lease(&bed, "x1", "-B -i client");
        until("the lease is bound", || bed.port("s1:3")["ips"].to_string().contains(&address));
        bed.await_ping("x1", "10.0.0.2");
    });
    assert_eq!(echoes.len(), 0);
}

fn odd_options_do_not_hide_the_lease_time(target: &str) {
    let bed = with_outside_servers(target, "secure");
    // A host name in Latin-1, and more than fits without option overload. dnsmasq will not
    // send an empty FQDN, so that is tried only in memory.
    let mut options = b"dhcp-option-force=12,\"ren\xe9e\"\n".to_vec();
    for code in 224..228 {
        options.extend(format!("dhcp-option-force={code},{}\n", "x".repeat(75)).bytes());
    }
    fs::write(bed.path("odd.conf"), options).unwrap();
    let _server =
        dnsmasq(&bed, "h2", "--conf-file=odd.conf --dhcp-range=10.0.0.100,10.0.0.199,10m");
    let replies = replies_to(&bed, "x1", || use_address(&bed, "x1", &lease(&bed, "x1", "")));
    let ack = replies.last().unwrap();
    for option in [&b"\x0c\x05ren\xe9e"[..], &[52, 1]] {
        assert!(ack.windows(option.len()).any(|bytes| bytes == option), "no {option:?} in {ack:?}");
    }
    let address = bed.port("s1:3")["ips"][0].as_str().unwrap().to_owned();
    let store = rusqlite::Connection::open(bed.dir().join("store.db")).unwrap();
    let query = "SELECT value ->> 'expires' FROM records WHERE kind = 'address' AND key = ?";
    let read = || store.query_row(query, [&address], |row| row.get::<_, String>(0));
    until("the lease is stored with its end", || read().is_ok());
    let expires = humantime::parse_rfc3339(&read().unwrap()).unwrap();
    let left = expires.duration_since(SystemTime::now()).unwrap();
    assert!((Duration::from_secs(480)..=Duration::from_secs(601)).contains(&left), "{left:?}");
}

fn a_dhcpv6_client_that_confirms_its_address_is_bound(target: &str) {
    let bed = with_outside_servers(target, "secure");
    bed.sh("h2", "ip address add 2001:db8::2/64 dev eth0 nodad");
    bed.sh("x1", "ip address add fe80::9/64 dev eth0 nodad");
    let _server = dnsmasq(&bed, "h2", "--dhcp-range=2001:db8::100,2001:db8::1ff,64,1h");
    let script = "address=$new_ip6_address; [ -z $address ] || ip address replace $address/64 dev eth0 nodad";
    for is_back in [false, true] {
        let client = dhclient(&bed, "-6 eth0", script);
        let address = await_lease(&bed, "x1", "BOUND6");
        bed.await_ping("x1", "2001:db8::2");
        assert_has(&bed.port("s1:3")["ips"].to_string(), &address);
        assert_eq!(bed.read("x1.log").contains("Solicit"), !is_back);
        assert_eq!(bed.read("h2.log").contains("DHCPCONFIRM"), is_back);
        until("the client has its lease on disk", || bed.read("x1.leases").contains(&address));
        drop(client);
        bed.secap("unlock s1:3");
        assert!(!bed.pings("x1", "2001:db8::2"));
    }
}

fn the_built_in_server_minds_client_ids_relays_and_silent_hosts(target: &str) {
    let bed = two_switches(
        target,
        "ports: {s1:1: {trust: [dhcp]}, s1:3: {mode: multi-host}}, dhcp: {server: 10.0.0.254, pools: [\
         {subnet: 10.0.0.0/24, first: 10.0.0.100, last: 10.0.0.199}, \
         {subnet: 10.9.0.0/24, first: 10.9.0.100, last: 10.9.0.199}]}",
    );
    bed.sh("x2", "ip address add 10.0.0.100/24 dev eth0");
    let [one, other, again] = [1, 2, 1].map(|id| lease(&bed, "x1", &format!("-x 0x3d:ff0{id}")));
    assert!(one != other && one == again, "{one}, {other}, {again}");
    assert!(one != "10.0.0.100" && other != "10.0.0.100" && has_said(&bed, "address_in_use"));
    [one, other].iter().for_each(|address| use_address(&bed, "x1", address));
    bed.await_ping("x2", "10.0.0.2");

    bed.sh(
        "h1",
        "ip link add lan up type veth peer name client; ip link set client up
         ip address add 10.9.0.1/24 dev lan",
    );
    let _relay =
        bed.spawn("h1", "relay.log", "dhcrelay -d -4 --no-pid -id lan -iu eth0 10.0.0.254");
    assert_eq!(lease(&bed, "h1", "-i client"), "10.9.0.100");
}
