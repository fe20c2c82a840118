// Whether a frame's sender may use the port at all, and which VLAN the frame is in. Where no VLAN
// is configured, every frame is in VLAN 0, and keeps whatever tags it has.

const bit<16> EAPOL_TYPE = 0x888e;
const bit<12> RESERVED_VLAN = 0xfff;
#define WRONG_VLAN ((Reason)REASON_VLAN)

control Admission(in headers_t hdr, inout meta_t meta) {
    // The VLAN that the frame asks for. Tags 0 and 4095 name none.
    bit<12> tag;
    // What follows the one tag that a frame may have.
    bit<16> inner_type;
    bit<2> colour;

    @name(".eapol_meter")
    meter(PORTS, MeterType.packets) eapol_meter;

    // Trust and the built-in DHCP server belong to the VLAN.
    @name(".join")
    action join(vlan_t vlan, bit<1> trust_dhcp, bit<1> trust_router,
                @format(IPV4_ADDRESS) bit<32> dhcp_server) {
        meta.vlan = vlan;
        VLAN_POLICY = trust_dhcp ++ trust_router ++ dhcp_server;
    }

    // The hosts that the controller has authorised on a port with `auth`.
    @name(".authorised")
    table authorised {
        key = {
            meta.port: exact @name("port");
            hdr.ethernet.src: exact @name("mac") @format(MAC_ADDRESS);
        }
        actions = { join; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

    // The VLANs of every other edge port, by tag and port. Tag 0 stands for untagged frames.
    @name(".vlan_in")
    table vlan_in {
        key = { meta.seat: exact @name("port"); }
        actions = { join; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

    apply {
        if (meta.gate != 0 && meta.reason == Reason.NONE) {
            tag = 0;
            inner_type = hdr.ethernet.type;
            if (hdr.vlan.isValid()) {
                tag = hdr.vlan.id == RESERVED_VLAN ? 0 : hdr.vlan.id;
                inner_type = hdr.vlan.type;
            }
            // Whether the port carries the VLAN that the frame asks for.
            bool carried = false;
            meta.mac = hdr.ethernet.src;
            meta.seat = (vlan_t)tag ++ (bit<16>)meta.port;
            if (meta.gate & GATE_AUTH != 0) {
                carried = tag == 0;
                if (inner_type == EAPOL_TYPE && tag == 0) {
                    eapol_meter.execute_meter((bit<32>)meta.port, colour);
                    if (colour == V1MODEL_METER_COLOR_RED) {
                        meta.reason = Reason.RATE_LIMIT;
                    } else {
                        meta.cause = Cause.SERVICE;
                    }
                } else if (authorised.apply().miss) {
                    meta.reason = (Reason)REASON_UNAUTHENTICATED;
                }
            } else if (meta.kind == Kind.LLDP && !hdr.vlan.isValid()) {
                // Discovery is in no VLAN.
                carried = true;
            } else if (ON_LINK) {
                carried = tag != 0;
            } else if (vlan_in.apply().hit) {
                carried = true;
            }

            if (meta.gate & GATE_VLANS == 0 || meta.reason != Reason.NONE
                    || meta.cause != Cause.NONE) {
                // It has no VLAN to be checked.
            } else if (!POLICY_ENFORCES(REASON_VLAN) && hdr.vlan.isValid()
                    && (tag != 0 || carried)) {
                // With no defences, the switch believes the outer tag and looks no further.
                meta.vlan = tag == 0 ? meta.vlan : (vlan_t)tag;
            } else if (!carried || IS_TAG(inner_type)
                    || (hdr.vlan.isValid()
                        && (hdr.ethernet.type != VLAN_TYPE || hdr.vlan.id == RESERVED_VLAN))) {
                meta.reason = WRONG_VLAN;
                meta.vlan = (vlan_t)tag;
            }
        }
    }
}

// A frame leaves only by a port of its VLAN. That holds for the controller's own frames too.
control Tagging(inout headers_t hdr, in meta_t meta, inout standard_metadata_t std) {
    @name(".tagged")
    action tagged() {}

    @name(".untagged")
    action untagged() {}

    // A link's row has no VLAN, and so matches all.
    @name(".vlan_out")
    table vlan_out {
        key = {
            std.egress_port: exact @name("port");
            meta.vlan: lpm @name("vlan");
        }
        actions = { tagged; untagged; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

    apply {
        switch (vlan_out.apply().action_run) {
            tagged: {
                if (!hdr.vlan.isValid()) {
                    hdr.vlan.setValid();
                    hdr.vlan.priority = 0;
                    hdr.vlan.type = hdr.ethernet.type;
                }
                hdr.ethernet.type = VLAN_TYPE;
                hdr.vlan.id = (bit<12>)meta.vlan;
            }
            untagged: {
                if (hdr.vlan.isValid()) {
                    hdr.ethernet.type = hdr.vlan.type;
                    hdr.vlan.setInvalid();
                }
            }
            default: {
                mark_to_drop(std);
            }
        }
    }
}
