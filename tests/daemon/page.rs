//! The live page in a browser.

mod chromium {
    use std::fs;

    use etherparse::PacketBuilder;
    use secap::{
        testbed::{Network, Testbed},
        wire::lldp::NEAREST_BRIDGE,
    };

    use crate::{browser::Browser, rig::*};

    const H4: [u8; 6] = [2, 0, 0, 0, 0, 4];
    const HOSTILE: &str = "<img src=x onerror=\"window.hit=1\">";

    /// A testbed that is taken down when this is dropped.
    struct Bed(Controller);

    impl Bed {
        fn up(topology: &str) -> (Self, Testbed, Browser) {
            Self::with(topology, "")
        }

        fn with(topology: &str, yaml: &str) -> (Self, Testbed, Browser) {
            let bed = Self(Controller::prepare(""));
            fs::write(bed.0.path("topology.yaml"), yaml).unwrap();
            bed.0.secap(&format!("testbed up --topo {topology}"));
            let network = Testbed::open(&bed.0.path("state")).unwrap();
            let browser = Browser::open(&bed.0.overview().page.unwrap());
            (bed, network, browser)
        }
    }

    impl Drop for Bed {
        fn drop(&mut self) {
            let _ = self.0.command("testbed down").output();
        }
    }

    fn broadcast(mac: [u8; 6], ip: [u8; 4]) -> Vec<u8> {
        let mut frame = Vec::new();
        let headers = PacketBuilder::ethernet2(mac, [0xff; 6]).ipv4(ip, [10, 0, 0, 255], 64);
        headers.udp(9, 9).write_to_vec(&mut frame, &[0; 20]).unwrap();
        frame
    }

    fn lldp_of_h4(name: &str) -> Vec<u8> {
        let tlv = |kind: u8, value: &[u8]| [&[kind << 1, value.len() as u8], value].concat();
        let header = [&NEAREST_BRIDGE.0[..], &H4, &[0x88, 0xcc]].concat();
        let chassis = tlv(1, &[&[4], &H4[..]].concat());
        [
            header,
            chassis,
            tlv(2, b"\x05eth0"),
            tlv(3, &[0, 120]),
            tlv(5, name.as_bytes()),
            tlv(0, &[]),
        ]
        .concat()
    }

    #[test]
    #[ignore = "needs chromium and namespaces"]
    fn an_attack_appears_by_itself_and_a_click_shows_the_lock() {
        let (Bed(secap), network, browser) = &mut Bed::up("paper");
        for (host, address) in [("h1", [10, 0, 0, 3]), ("h4", [10, 0, 0, 2])] {
            until("hosts talk", || network.ping(host, address.into()).unwrap());
        }
        browser.await_text("#summary", "4 hosts");
        assert_eq!(browser.eval("document.querySelector(`[data-id='s1:3'].alarm`) === null"), true);

        network.send("h4", &broadcast(H4, [10, 0, 0, 1])).unwrap();
        browser.await_text("#map [data-id='s1:3'].alarm", "1 dropped");
        browser.await_text("#events tr:not([data-severity=info])", "10.0.0.1");
        browser.click("#map [data-id='s1:3'] circle");
        browser.await_text("#details tr", "MAC lock02:00:00:00:00:04");
        browser.await_text("#details tr", "mac_lock02:00:00:00:00:04");
        browser.await_text("#why", "10.0.0.1 belongs to the host at s1:1");
        secap.secap("mode set s1:1 secure");
        secap.secap("mode set s2:2 multi-host");
        browser.await_text("#map [data-id='s1:1'] .mode", "S");
        browser.await_text("#map [data-id='s2:2'] .mode", "M");
        browser.screenshot("port");
        assert_has(&secap.get("/metrics"), "secap_drops_total{switch=\"s1\",port=\"3\",reason=");
        assert_has(&secap.secap("links --dot"), "\"s1\" -- \"s2\" [taillabel=2, headlabel=1");
        secap.configure(
            &(config(&[(); 3].map(|()| free_address())) + &secap.secap("links --export")),
        );
        let plan = &secap.json("check secap.yaml")["links"]["plan"];
        assert_eq!(*plan, serde_json::json!([["s1:2", "s2:1"], ["s2:3", "s3:2"]]));

        let name = format!("{HOSTILE}\x1b[2J");
        network.send("h4", &lldp_of_h4(&name)).unwrap();
        browser.await_text("#details", HOSTILE);
        browser.await_text("#events", "<img src=x");
        assert_eq!(
            browser.eval("document.querySelectorAll('main img').length + (window.hit ?? 0)"),
            0
        );
        for line in ["ports", "events"] {
            let text = secap.secap(line);
            assert!(text.contains("<img") && !text.contains('\x1b'), "{text}");
        }

        browser.click("#map [data-id='s1:2 s2:1'] .reach");
        browser.await_text("#details .chart", "bound");
        browser.screenshot("link");
    }

    #[test]
    #[ignore = "needs chromium and namespaces"]
    fn vlans_and_a_waiting_link_show_at_a_glance() {
        let yaml = "hosts:\n  h1: {port: s1:1, vlan: 10, ips: [10.0.0.1]}\n  h2: {port: s1:2, vlan: 20, ips: [10.0.0.2]}\n  \
                    h3: {port: s2:1, vlan: 10, ips: [10.0.0.3]}\n\
                    links: [[s1:3, s2:3]]\nunplugged: [s1:3]\ncontroller: {links: {admit: approve}}";
        let (Bed(secap), network, browser) = &mut Bed::with("topology.yaml", yaml);
        browser.await_text("#map [data-id='s1:2']", "VLAN 20");
        browser.await_text("#vlans li", "VLAN 10");
        let [one, other, same] = ["s1:1", "s1:2", "s2:1"].map(|port| {
            browser.eval(&format!("getComputedStyle(document.querySelector(`#map [data-id='{port}']`)).getPropertyValue('--vlan')"))
        });
        assert!(one == same && one != other, "{one} {other} {same}");
        assert_has(&secap.secap("ports --vlan 20"), "s1:2");
        assert_eq!(secap.json("ports --vlan 10").as_array().unwrap().len(), 2);

        secap.secap("testbed link s1:3 up");
        browser.await_text("#map .link.waiting", "waiting");
        browser.await_text("#alerts.bad", "alert");
        browser.click("#summary .waiting");
        browser.await_text("#details pre", "secap links approve s1:3");
        browser.screenshot("waiting");
        assert_has(&secap.secap("why h1 h3"), "secap links approve s1:3");
        secap.secap("links approve s1:3");
        browser.await_text("#summary", "1 link verified");
        until("hosts talk", || network.ping("h1", [10, 0, 0, 3].into()).unwrap());
    }

    /// Two switches of 48 ports, with a host on every fourth port of the first.
    fn floor() -> String {
        let hosts =
            (1..=12).map(|n| format!("  h{n}: {{port: s1:{}, ips: [10.0.0.{n}]}}\n", 4 * n - 3));
        let spares =
            ["s1", "s2"].into_iter().flat_map(|switch| (1..48).map(move |port| (switch, port)));
        let spares = spares.filter(|&(switch, port)| switch == "s2" || port % 4 != 1);
        let spares =
            spares.map(|(switch, port)| format!("  x{switch}p{port}: {{port: {switch}:{port}}}\n"));
        let ports = "{s1:1-24: {description: desks}, s1:41-47: {mode: secure}, s2:1-12: {mode: multi-host}}";
        let hosts: String = hosts.chain(spares).collect();
        format!("hosts:\n{hosts}links: [[s1:48, s2:48]]\ncontroller:\n  ports: {ports}\n")
    }

    #[test]
    #[ignore = "needs chromium and namespaces"]
    fn forty_eight_ports_read_as_a_front_panel_and_a_phone_shows_why() {
        let (_bed, network, browser) = &mut Bed::with("topology.yaml", &floor());
        until("hosts talk", || network.ping("h1", [10, 0, 0, 2].into()).unwrap());
        // The switch reports one such drop in two seconds, and the host's IPv6 may come first.
        until("the drop is reported", || {
            network.send("h12", &broadcast([2, 0, 0, 0, 0, 12], [10, 0, 0, 12])).unwrap();
            let ports = network.describe_ports().unwrap();
            let mut drops = ports.iter().flat_map(|port| &port.recent_drops);
            drops.any(|drop| drop.sender.ip == Some([10, 0, 0, 12].into()))
        });
        browser.await_text("#map .socket.alarm[data-id='s1:45']", "S");
        browser.await_text("#map .socket.host[data-id='s1:1']", "O");
        browser.await_text("#map .socket[data-id='s2:12']", "M");
        let sockets =
            "[...document.querySelectorAll(`#map .socket[data-id^='s1:'] rect:not(.stripe)`)]
            .map((one) => one.getBoundingClientRect())";
        let distinct =
            |side: &str| format!("new Set({sockets}.map((box) => Math.round(box.{side}))).size");
        assert_eq!([browser.eval(&distinct("top")), browser.eval(&distinct("left"))], [2, 24]);
        assert_eq!(
            browser.eval(&format!("{sockets}.every((box) => box.width > 20 && box.right < 1040)")),
            true
        );
        browser.click("#map [data-id='s1'] > text");
        browser.await_text("#details .front [data-id='s1:48']", "48");
        browser.screenshot("panel");

        browser.resize(390, 844);
        let fits = "innerWidth === 390 && document.documentElement.scrollWidth <= 390";
        until("the page fits the phone", || browser.eval(fits) == true);
        let smallest = "Math.min(...[...document.querySelectorAll('.front button')].map((one) => one.offsetWidth))";
        assert!(browser.eval(smallest).as_u64() >= Some(40));
        browser.screenshot("phone-panel");
        browser.click(".front [data-id='s1:5']");
        browser.await_text("#why", "s1:5 can talk. Nothing is wrong.");
        browser.type_into("#find", "10.0.0.12");
        until("the page has heard of the address, and says why", || {
            let search = "document.querySelector('#find').dispatchEvent(new Event('input'));
                document.querySelector('#why')?.textContent.includes('10.0.0.12 cannot talk.')";
            browser.eval(search) == true
        });
        browser.await_text("#why pre", "secap bind s1:45 --mac 02:00:00:00:00:0c --ip 10.0.0.12");
        assert_eq!(browser.eval(fits), true);
        browser.screenshot("phone-why");
    }

    /// Set SECAP_PAGE_TOPOLOGY to look at another, such as `tree,7,2`.
    #[test]
    #[ignore = "needs chromium and namespaces"]
    fn no_switch_hides_another_and_any_can_be_found() {
        let topology = std::env::var("SECAP_PAGE_TOPOLOGY").unwrap_or("tree,3,4".into());
        let (_bed, network, browser) = &mut Bed::up(&topology);
        let hosts = network.topology().hosts.clone();
        for (host, number) in hosts.iter().zip(1..=u8::MAX) {
            network.send(&host.name, &broadcast(host.mac.0, [10, 0, 0, number])).unwrap();
        }
        browser.await_text("#summary", &format!("{} hosts", hosts.len()));
        browser.screenshot("large");
        let overlaps = "const boxes = [...document.querySelectorAll('#map .switch')]
                .map((one) => one.getBoundingClientRect());
            const meet = (a, b) =>
                a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
            boxes.filter((a) => boxes.some((b) => a !== b && meet(a, b))).length";
        assert_eq!(browser.eval(overlaps), 0);

        browser.type_into("#find", "10.0.0.7");
        browser.await_text("#details h2", &format!("Port {}", hosts[6].port));
        browser.screenshot("found");
    }

    #[test]
    #[ignore = "needs chromium"]
    fn the_page_asks_for_its_token_and_outlives_the_controller() {
        let http = format!("http: {{listen: {}, token_file: token}}", free_address());
        let mut secap = Controller::prepare(&(config(&[free_address()]) + &http));
        fs::write(secap.path("token"), "0123456789abcdef").unwrap();
        secap.run("");
        let mut browser = Browser::open(&secap.overview().page.unwrap());
        browser.type_into("#login:not([hidden]) input", "0123456789abcdef");
        browser.click("#login button");
        browser.await_text("#details", "is unreachable");

        secap.process = None;
        browser.await_text("#notice:not([hidden])", "does not answer");
        secap.run("");
        secap.secap("block s1:2");
        browser.await_text("#events", "s1:2");
        browser.await_text("#map .blocked", "s1:2");
    }
}
