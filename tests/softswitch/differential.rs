//! `secap.p4` on BMv2 and on the embedded switch: the same frames, packet-ins, registers after
//! every frame, counters and entries.

use std::{collections::BTreeSet, net::IpAddr, sync::LazyLock};

use rand::RngExt;
use secap::{
    config::{Mode, VarianceConfig},
    p4rt::v1::{ForwardingPipelineConfig, PacketOut},
    pipeline::{
        self, Cause, Content, Entry, Reason, Register, RegisterWrites, Registers, Report, Slot, p4,
        tables::{self, Enforced, Grant, Membership, Place, Policy, PortRole, scoped},
    },
    wire::{
        Ethernet, Vlan,
        eapol::{self, Eapol},
    },
};
use serde_json::{Value, json};

use crate::{
    script::{CPU_PORT, FENCE_MARK, FENCE_PORT, Outcome, Script, Step},
    traffic::{
        DHCP_SERVER, PORTS, SHARED_MAC, SLDP_TOKEN, TOKENS, Traffic, ipv4_of, ipv6_of, mac_of,
    },
};

const FRAMES: usize = 10_000;
/// The ports are set up anew this often.
const EPOCH_FRAMES: usize = 250;
const RECORDED_EPOCHS: usize = 6;
/// Every third epoch has these VLANs, and some ports that authenticate. Frames are tagged for the first.
const VLANS: [u16; 2] = [10, 20];

#[test]
fn the_recording_agrees() {
    let outcomes = script(RECORDED_EPOCHS).check_recording();
    assert!(reasons(&outcomes).len() > Reason::ALL.len() / 2);
}

#[test]
#[ignore = "needs BMv2"]
fn bmv2_agrees() {
    let outcomes = script(FRAMES / EPOCH_FRAMES).check_bmv2();

    // Agreement means little unless the frames reach every verdict.
    let (reasons, packets) = (reasons(&outcomes), outcomes.iter().flat_map(|it| &it.packets));
    let causes: Vec<_> = packets.filter_map(|packet| Some(Report::read(packet)?.cause)).collect();
    for reason in Reason::ALL.iter().filter(|&&reason| reason != Reason::None) {
        assert!(reasons.contains(&(*reason as u8)), "no frame is dropped for {reason:?}");
    }
    for cause in Cause::ALL.iter().filter(|&&cause| cause != Cause::None) {
        assert!(causes.contains(cause), "no packet-in has the cause {cause:?}");
    }
    let forwarded = outcomes.iter().filter(|outcome| outcome.frames.len() > 1).count();
    assert!(forwarded > FRAMES / 10, "only {forwarded} frames are forwarded");
}

/// The reasons whose counters have risen.
fn reasons(outcomes: &[Outcome]) -> BTreeSet<u8> {
    let counters =
        outcomes.iter().flat_map(|it| &it.entities).filter_map(pipeline::read_drop_counter);
    counters.filter(|&(.., count)| count > 0).map(|(_, reason, _)| reason as u8).collect()
}

fn script(epochs: usize) -> Script {
    let mut writer = Writer {
        traffic: Traffic::new(2),
        steps: Vec::new(),
        filled: BTreeSet::new(),
        has_vlans: false,
    };
    let mut recorded = 0;
    for epoch in 0..epochs {
        writer.set_up(epoch);
        (0..EPOCH_FRAMES).for_each(|_| writer.frame());
        writer.read_back(epoch);
        if epoch < RECORDED_EPOCHS {
            recorded = writer.steps.len();
        }
    }
    Script { name: "secap", config: with_a_common_clock(), steps: writer.steps, recorded, fences }
}

/// The second also fetches the port's registers.
fn fences(port: u16) -> [PacketOut; 2] {
    let (port, mark) = (port % CPU_PORT, u32::from_be_bytes(FENCE_MARK));
    [
        pipeline::send(FENCE_PORT, vec![0; 14]),
        pipeline::exchange(port, mark, &RegisterWrites::new()),
    ]
}

/// Our program, but with a clock that each frame advances by its length. So whatever depends on
/// time is compared too.
fn with_a_common_clock() -> ForwardingPipelineConfig {
    let mut config = pipeline::forwarding_config();
    let mut program: Value = serde_json::from_slice(&config.p4_device_config).unwrap();
    for part in ["actions", "pipelines"] {
        let text = program[part].to_string().replace("egress_global_time", "ingress_global_time");
        program[part] = serde_json::from_str(&text).unwrap();
    }

    let field = |name| json!({"type": "field", "value": ["standard_metadata", name]});
    let number = |hex| json!({"type": "hexstr", "value": hex});
    let op = |op, left, right| json!({"type": "expression", "value": {"op": op, "left": left, "right": right}});
    let (now, clock) =
        (field("ingress_global_timestamp"), json!({"type": "register_array", "value": "clock"}));
    let later = op("+", now.clone(), op("*", field("packet_length"), number("0x61")));
    let tick = json!({"name": "tick", "id": 9999, "runtime_data": [], "primitives": [
        {"op": "register_read", "parameters": [now, clock, number("0x0")]},
        {"op": "assign", "parameters": [now, {"type": "expression", "value": later}]},
        {"op": "register_write", "parameters": [clock, number("0x0"), now]},
    ]});
    let first = std::mem::replace(&mut program["pipelines"][0]["init_table"], "tick".into());
    let table = json!({
        "name": "tick", "id": 9999, "key": [], "match_type": "exact", "type": "simple",
        "max_size": 1, "with_counters": false, "support_timeout": false, "direct_meters": null,
        "action_ids": [9999], "actions": ["tick"], "base_default_next": first,
        "next_tables": {"tick": first},
        "default_entry": {"action_id": 9999, "action_const": true, "action_data": [], "action_entry_const": true},
    });
    let register = json!({"name": "clock", "id": 9999, "size": 1, "bitwidth": 48});
    for (list, item) in
        [("/actions", tick), ("/pipelines/0/tables", table), ("/register_arrays", register)]
    {
        program.pointer_mut(list).unwrap().as_array_mut().unwrap().push(item);
    }
    config.p4_device_config = program.to_string().into_bytes();
    config
}

fn credit(read: u64) -> PacketOut {
    let mut packet = pipeline::send(0, read.to_be_bytes().into());
    packet.metadata[0].value = vec![128];
    packet
}

/// The ID of an action or a meter.
fn id_of(name: &str) -> u32 {
    static CONFIG: LazyLock<ForwardingPipelineConfig> = LazyLock::new(pipeline::forwarding_config);
    let info = CONFIG.p4info.as_ref().unwrap();
    let actions = info.actions.iter().map(|it| &it.preamble);
    let all = actions.chain(info.meters.iter().map(|it| &it.preamble));
    all.flatten().find(|it| it.alias == name).unwrap().id
}

fn standing_challenge(port: u16, present: bool) -> Entry {
    let table = p4::TABLES.iter().find(|table| table.name == "standing_challenge").unwrap();
    let answer = Content::Action { id: id_of("answer_with"), params: vec![9, u128::MAX, 1, 2, 3] };
    (Slot::Row { table, key: [port.into(), 1], prefix: 0 }, present.then_some(answer))
}

struct Writer {
    traffic: Traffic,
    steps: Vec<Step>,
    filled: BTreeSet<Slot>,
    has_vlans: bool,
}

impl Writer {
    fn put(&mut self, (slot, content): Entry) {
        let occupied =
            if content.is_some() { !self.filled.insert(slot) } else { self.filled.remove(&slot) };
        if occupied || content.is_some() {
            self.steps.push(Step::Write(slot.update(occupied, content.as_ref())));
        }
    }

    fn vlan(&mut self) -> Vlan {
        let number = self.traffic.pick(&[VLANS[0], VLANS[0], VLANS[0], VLANS[1]]);
        Vlan::new(number).filter(|_| self.has_vlans).unwrap_or_default()
    }

    fn set_up_vlans(&mut self, port: u16, role: Option<PortRole>, policy: Policy) {
        let mut member = Membership::default();
        (member.vlan, member.dhcp_server) = (self.vlan(), policy.dhcp_server);
        (member.trust_dhcp, member.trust_router) = (policy.trust_dhcp, policy.trust_router);
        let authenticates = self.traffic.one_in(3);
        self.put(tables::gated_policy(port, policy, true, authenticates));
        role.into_iter()
            .for_each(|role| self.put(tables::role_with_vlans(port, role, member.vlan)));
        let tagged = self.traffic.one_in(2);
        let rows = [
            tables::authorised(port, mac_of(port), member),
            tables::vlan_in(port, member, false),
            tables::vlan_in(port, member, true),
            tables::vlan_out(port, member.vlan, tagged),
            tables::vlan_out(port, Vlan::NONE, !tagged),
        ];
        for (slot, content) in rows {
            let content = content.filter(|_| !self.traffic.one_in(4));
            self.put((slot, content));
        }
    }

    fn set_up(&mut self, epoch: usize) {
        self.has_vlans = epoch % 3 == 2;
        self.put(tables::report_session());
        // The fifth epoch starts with the report window full.
        self.steps.push(Step::PacketOut(credit(if epoch == 4 { 0 } else { u64::MAX })));
        self.put(tables::sldp_only(epoch % 4 == 3));
        self.put(tables::sldp_token(SLDP_TOKEN, epoch % 2 == 1));
        let flooded = PORTS.map(|port| (port, !self.traffic.one_in(4)));
        self.put(tables::flood_group(flooded));
        for (position, port) in PORTS.into_iter().enumerate() {
            let mode = Mode::ALL[(epoch + position) % Mode::ALL.len()];
            self.set_up_port(port, mode, epoch as u32 + 1);
            self.set_up_addresses(port);
        }
    }

    fn set_up_port(&mut self, port: u16, mode: Mode, round: u32) {
        let traffic = &mut self.traffic;
        let (mac, bound) = (mac_of(port), traffic.one_in(2));
        let link = PortRole::Link { on_tree: !traffic.one_in(3), peer_chassis: mac, peer_port: 1 };
        let other = traffic.pick(&[
            Some(link),
            Some(link),
            Some(PortRole::Vetting),
            Some(PortRole::Blocked),
            None,
        ]);
        let confirmed = (bound && traffic.one_in(2)).then(|| (mac, ipv4_of(port)));
        let role = if traffic.one_in(4) { other } else { Some(PortRole::Edge(confirmed)) };

        let waived = traffic.pick(Reason::ALL);
        let monitoring = Enforced::ALL.with(Reason::None, false);
        let lax = traffic.pick(&[Enforced::NONE, monitoring, Enforced::ALL.with(waived, false)]);
        let policy = Policy {
            mode,
            enforced: if traffic.one_in(4) { lax } else { Enforced::ALL },
            trust_dhcp: traffic.one_in(4),
            trust_router: traffic.one_in(4),
            full: traffic.one_in(10),
            dhcp_server: traffic.one_in(2).then_some(DHCP_SERVER),
        };
        let variance = VarianceConfig {
            samples: 3,
            baseline: traffic.pick(&[1, 1 << 40, u64::MAX]),
            ..VarianceConfig::default()
        };

        let ips = [IpAddr::from(ipv4_of(port)), ipv6_of(port).into()];
        let Registers(mut writes) =
            Registers::locks(bound.then_some(mac), if bound { &ips[..] } else { &[] }, bound);
        for register in [Register::RttChallenge, Register::RttAnswer] {
            writes.insert(register, vec![traffic.rng.random_range(0..=TOKENS).into()]);
        }
        // Any broadcast is then taken for a probe.
        let probe = traffic.pick(&[0, 0xffff_ffff_ffff]);
        writes.insert(Register::ProbeMac, vec![probe]);
        writes.insert(Register::ProbeLimit, vec![traffic.pick(&[1, 3])]);
        writes.insert(Register::ProbeCount, vec![traffic.pick(&[0, 0, 0, 254])]);
        self.steps.push(Step::PacketOut(pipeline::exchange(port, round, &writes)));
        self.put(tables::port_role(port, role));
        self.put(tables::port_policy(port, Some(policy)));
        if self.has_vlans {
            self.set_up_vlans(port, role, policy);
        }
        let standing = self.traffic.one_in(2);
        self.put(standing_challenge(port, standing));
        let (slot, mut rule) = tables::variance_rule(port, Some((round, &variance)));
        if let Some(Content::Action { id, params }) = &mut rule
            && self.traffic.one_in(2)
        {
            *id = id_of("measure_jitter");
            params.push(self.traffic.pick(&[1, 50_000, u32::MAX.into()]));
            params.push(self.traffic.pick(&[1, 2]));
        }
        self.put((slot, rule));
        // A meter that never refills does not depend on time.
        for name in ["host", "answer", "discovery", "storm", "witness", "eapol"] {
            let slot = Slot::Meter { id: id_of(&format!("{name}_meter")), port };
            let burst = self.traffic.pick(&[2, 100, 100]);
            self.put((slot, Some(Content::Rate { per_second: 0, burst })));
        }
    }

    fn set_up_addresses(&mut self, port: u16) {
        let (mac, here) = (mac_of(port), Some(Place::Port(port)));
        let (vlan, announced) = (self.vlan(), self.traffic.one_in(2));
        let mut place =
            || self.traffic.pick(&[here, here, here, None, None, None, Some(Place::Elsewhere)]);
        let entries = [
            scoped::owned_mac(vlan.with(mac), place(), announced),
            scoped::owned_ip(
                vlan.with(ipv4_of(port).into()),
                place().map(|place| (place, Some(mac))),
            ),
            scoped::owned_ip(
                Vlan::NONE.with(ipv6_of(port).into()),
                place().map(|place| (place, Some(mac))),
            ),
            scoped::route(vlan.with(mac), place()),
            scoped::announced(Vlan::NONE.with(mac), place().is_some()),
            scoped::advertiser(port, vlan.with(ipv6_of(port)), place().is_some()),
        ];
        entries.into_iter().for_each(|entry| self.put(entry));

        let grants = [
            ("10.0.0.0/8", Grant::Routed),
            ("10.0.0.7/32", Grant::Shared),
            ("::/0", Grant::Routed),
        ];
        let grants = grants.map(|(prefix, grant)| {
            scoped::granted_ip(port, vlan.with(prefix.parse().unwrap()), grant)
        });
        let (slot, _) = scoped::granted_ip(
            port,
            Vlan::NONE.with("2001:db8::/32".parse().unwrap()),
            Grant::Shared,
        );
        let slaac = (slot, Some(Content::Action { id: id_of("autoconfigured"), params: vec![] }));
        for (slot, content) in grants
            .into_iter()
            .chain([slaac])
            .chain(scoped::shared_mac(port, Vlan::NONE.with(SHARED_MAC)))
        {
            let content = content.filter(|_| self.traffic.one_in(5));
            self.put((slot, content));
        }
    }

    fn frame(&mut self) {
        let port = self.traffic.pick(&PORTS);
        let (mut frame, vlan) = (self.traffic.frame(port), self.vlan());
        if self.has_vlans && self.traffic.one_in(12) {
            frame = Eapol::Start.emit(&Ethernet::new(mac_of(port), eapol::GROUP));
        } else if self.has_vlans && self.traffic.one_in(3) && frame.len() > 12 {
            frame.splice(12..12, vlan.tag());
        }
        let packet = match self.traffic.rng.random_range(0..60) {
            0 => Some(pipeline::send_in_vlan(vlan, port, frame.clone())),
            1 => Some(pipeline::flood_fresh_in_vlan(vlan, frame.clone())),
            2 | 3 => Some(pipeline::challenge(port, self.traffic.lldp())),
            // A stamped frame, and a challenge that also arms its port.
            n @ (4 | 5) => {
                let mut packet = pipeline::send(port, self.traffic.lldp());
                packet.metadata[0].value = vec![60 + n];
                Some(packet)
            }
            _ => None,
        };
        self.steps.extend(packet.map(Step::PacketOut));
        self.steps.push(Step::Frame(port, frame));
    }

    fn read_back(&mut self, epoch: usize) {
        self.steps.extend(Slot::wildcards().into_iter().map(Step::Read));
        if epoch + 1 == RECORDED_EPOCHS || (epoch + 1) * EPOCH_FRAMES == FRAMES {
            self.steps.extend(PORTS.into_iter().flat_map(pipeline::drop_counters).map(Step::Read));
        }
    }
}
