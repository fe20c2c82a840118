//! A roll-out in an office: monitor mode, the suggested configuration, then ordinary days.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::bed::{Bed, Running, setting, until};

crate::on_each_target! { "needs root, udhcpc, dnsmasq, radvd, keepalived and iptables":
    an_office_runs_on_the_configuration_that_monitor_mode_suggests,
}

const DNSMASQ: &str = "dnsmasq --no-daemon --conf-file=/dev/null --port=0 --interface=eth0";
const ATTACKS: &str = "mac-spoof ip-spoof arp-poison host-hijack nd-poison rogue-router";
/// Each with the host that it runs on.
const CLIENTS: [(&str, &str); 3] = [("pc", "pc"), ("hub", "desk1"), ("hub", "desk2")];

struct Office<'a> {
    bed: &'a Bed,
    programs: Vec<Running>,
    clients: Vec<Running>,
}

/// The start of a command that runs in a machine nested in a host, or in the host itself.
fn inside(host: &str, machine: &str) -> String {
    if host == machine { String::new() } else { format!("nsenter -n -t $(cat {machine}.pid) ") }
}

impl<'a> Office<'a> {
    fn open(bed: &'a Bed) -> Self {
        let mut office = Self { bed, programs: Vec::new(), clients: Vec::new() };
        office.start_routers();
        for host in ["archive", "server", "nat"] {
            bed.sh(host, "ip route add default via 10.0.1.1");
        }
        let pool = "--no-ping --dhcp-leasefile=$PWD/leases --dhcp-option=option:router,10.0.2.1 \
                    --dhcp-range=10.0.2.100,10.0.2.199,255.255.255.0,2m";
        office.start("server", "dnsmasq", &format!("{DNSMASQ} {pool}"));

        bed.sh("hub", "ip link add name br0 up type bridge; ip link set eth0 master br0");
        for desk in ["desk1", "desk2"] {
            office.nest("hub", desk, "type veth peer name eth0");
            bed.sh("hub", &format!("ip link set {desk} master br0"));
        }
        office.nest("nat", "container", "type veth peer name eth0");
        bed.sh(
            "nat",
            "ip address add 172.17.0.1/16 dev container; echo 1 > /proc/sys/net/ipv4/ip_forward
             iptables -t nat -A POSTROUTING -o eth0 -j MASQUERADE",
        );
        office.set_up("nat", "container", "172.17.0.2/16", "172.17.0.1");
        office.nest("kvm1", "guest", "");
        office.place_guest("kvm1");
        bed.script(
            "udhcpc.sh",
            "[ -n \"$ip\" ] || exit 0\nip address replace $ip/24 dev eth0\n\
             ip route replace default via $router\necho \"did $1 $ip\" >&2",
        );
        bed.sh("pc", "cd /proc/sys/net/ipv6/conf/eth0; echo 0 > addr_gen_mode; echo 1 > accept_ra");
        office.boot_clients();
        office
    }

    fn start(&mut self, host: &str, log: &str, line: &str) {
        self.programs.push(self.bed.spawn(host, &format!("{log}.log"), line));
    }

    fn start_vrrp(&mut self, router: &str) {
        let files = format!("-f $PWD/{router}.conf -p $PWD/{router}.pid -r $PWD/{router}.vrrp");
        self.start(router, router, &format!("keepalived -nlGP {files}"));
    }

    fn start_routers(&mut self) {
        for (router, priority) in [("r1", 200), ("r2", 100)] {
            self.bed.sh(
                router,
                "cd /proc/sys/net; echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding
                 echo 0 | tee ipv4/conf/all/send_redirects ipv4/conf/eth0/send_redirects",
            );
            let instance = format!(
                "global_defs {{\n vrrp_version 3\n}}\nvrrp_instance office {{\n interface eth0\n \
                 virtual_router_id 1\n advert_int 0.5\n priority {priority}\n \
                 virtual_ipaddress {{\n 10.0.1.1\n 10.0.2.1\n }}\n}}\n"
            );
            self.bed.write(&format!("{router}.conf"), &instance);
            self.start_vrrp(router);
        }
        self.start("r1", "relay", &format!("{DNSMASQ} --dhcp-relay=10.0.2.2,10.0.1.10"));
        let advertised = "interface eth0 { AdvSendAdvert on; prefix 2001:db8:1::/64 {}; };";
        self.bed.write("radvd.conf", advertised);
        self.start("r1", "radvd", "radvd -n -m stderr -C radvd.conf -p $PWD/radvd.pid");
    }

    /// Starts a machine within a host, on a cable of this kind if any.
    fn nest(&mut self, host: &str, machine: &str, cable: &str) {
        self.start(
            host,
            machine,
            &format!("unshare -n sh -c 'echo $$ > {machine}.pid; exec sleep 1h'"),
        );
        until("the machine runs", || self.bed.read(&format!("{machine}.pid")).ends_with('\n'));
        if !cable.is_empty() {
            self.bed
                .sh(host, &format!("ip link add {machine} up {cable} netns $(cat {machine}.pid)"));
        }
    }

    fn run(&self, host: &str, machine: &str, script: &str) {
        self.bed.sh(host, &format!("{}sh -ec '{script}'", inside(host, machine)));
    }

    fn set_up(&self, host: &str, machine: &str, address: &str, router: &str) {
        let script = format!(
            "echo 1 > /proc/sys/net/ipv4/conf/eth0/arp_notify; ip address add {address} dev eth0
             ip link set eth0 up; ip route add default via {router}"
        );
        self.run(host, machine, &script);
    }

    fn place_guest(&self, hypervisor: &str) {
        let link = "link eth0 name vm address 52:54:00:00:00:01 netns $(cat guest.pid)";
        self.bed.sh(hypervisor, &format!("ip link add {link} type macvlan"));
        self.run(hypervisor, "guest", "ip link set vm name eth0");
        self.set_up(hypervisor, "guest", "10.0.1.50/24", "10.0.1.1");
    }

    fn await_ping(&self, host: &str, machine: &str, address: &str) {
        let ping = format!("{}ping -c 1 -W 0.5 {address}", inside(host, machine));
        until(&format!("{machine} reaches {address}"), || self.bed.try_sh(host, &ping));
    }

    fn await_clients(&self, step: &str) {
        for (_, client) in CLIENTS {
            let log = format!("{client}.log");
            until(&format!("{client} did {step}"), || self.bed.read(&log).contains(step));
        }
    }

    fn boot_clients(&mut self) {
        self.clients.clear();
        for (host, client) in CLIENTS {
            self.run(
                host,
                client,
                "ip link set eth0 down; ip -4 address flush eth0; ip link set eth0 up",
            );
            let line =
                format!("{}udhcpc -f -t 20 -T 1 -i eth0 -s $PWD/udhcpc.sh", inside(host, client));
            self.clients.push(self.bed.spawn(host, &format!("{client}.log"), &line));
        }
        self.await_clients("did bound");
    }

    fn work(&self) {
        for (host, client) in CLIENTS {
            self.await_ping(host, client, "10.0.1.9");
            self.await_ping(host, client, "10.0.1.50");
            // Until an address has passed its check, Linux would send from ::1.
            let usable =
                format!("{}ip -6 address show scope global -tentative", inside(host, client));
            until("it has an IPv6 address", || !self.bed.sh(host, &usable).is_empty());
            self.await_ping(host, client, "2001:db8:2::2");
        }
        self.await_ping("nat", "container", "10.0.2.3");
        self.await_ping("web", "web", "10.0.1.12");
    }

    /// Traffic, renewals, a migration there and back, a failover there and back, and reboots.
    fn day(&mut self) {
        self.work();
        self.clients.iter().for_each(|client| client.signal(Signal::SIGUSR1));
        self.await_clients("did renew");
        for hypervisor in ["kvm2", "kvm1"] {
            self.run(hypervisor, "guest", "ip link delete eth0");
            self.place_guest(hypervisor);
            self.await_ping(hypervisor, "guest", "10.0.1.9");
        }
        let is_master = |router: &str| self.bed.sh(router, "ip address").contains("10.0.1.1/");
        self.bed.sh("r1", "kill $(cat r1.pid)");
        until("r1 has stopped", || !self.bed.path("r1.pid").exists());
        until("r2 is the master", || is_master("r2"));
        (CLIENTS.iter()).for_each(|(host, client)| self.await_ping(host, client, "10.0.1.9"));
        self.start_vrrp("r1");
        until("r1 is the master again", || is_master("r1") && !is_master("r2"));
        self.boot_clients();
    }
}

fn an_office_runs_on_the_configuration_that_monitor_mode_suggests(target: &str) {
    let bed = Bed::from_yaml(target, include_str!("../../testbed/office-routed.yaml"));
    let mut office = Office::open(&bed);
    office.day();
    office.work();
    let suggestion = bed.secap("suggest");
    println!("{suggestion}");
    bed.write("state/testbed.yaml", &suggestion);
    bed.secap("reload");

    let drops = || {
        let ports = bed.json("ports");
        Vec::from_iter(
            ports.as_array().unwrap().iter().map(|it| format!("{} {}", it["port"], it["drops"])),
        )
    };
    let alerts = || -> Value { bed.json("events --severity alert -n 1000") };
    let (before, start) = ((drops(), alerts()), Instant::now());
    let (length, mut days) = (Duration::from_secs(setting("SECAP_OFFICE_SECONDS", 0).into()), 0);
    while days == 0 || start.elapsed() < length {
        office.day();
        assert_eq!((drops(), alerts()), before);
        days += 1;
    }
    println!("{target}: {days} days in {:?}, with no drop and no alert", start.elapsed());
    println!(
        "{}",
        bed.secap(&format!("attack {}", if length.is_zero() { ATTACKS } else { "all" }))
    );
}
