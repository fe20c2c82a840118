// LLDP and SLDP: never forwarded, and never learned from. The switch gathers evidence about a
// link; only the controller, which holds the key, acts on it.

#include "variance.p4"
#include "round_trip.p4"

// Chassis ID, 7 bytes, subtype MAC address (IEEE 802.1AB 8.5.2).
const bit<24> CHASSIS_IS_MAC = 0x020704;
// An organisation's TLV of 48 bytes.
const bit<16> OUR_TLV = 0xfe30;

meter(PORTS, MeterType.packets) discovery_meter;

// The part of both timing checks that needs the moment at which a frame leaves.
control TimeDeparture(inout lldp_t lldp, in meta_t meta, in standard_metadata_t std) {
    bit<32> held;

    apply {
        if (meta.departure == Departure.CHALLENGE) {
            rtt_sent.write((bit<32>)std.egress_port, std.egress_global_timestamp);
            rtt_pending.write((bit<32>)std.egress_port, lldp.nonce);
        } else if (meta.departure == Departure.ANSWER) {
            held = (bit<32>)(std.egress_global_timestamp - std.ingress_global_timestamp);
            lldp.proof = held ++ (lldp.proof[63:32] * held + lldp.proof[31:0]);
        } else {
            lldp.proof = std.egress_global_timestamp ++ lldp.proof[15:0];
        }
    }
}

// A loop probe is never forwarded, so one that arrives has come round outside our switches. A port
// that is closed for a loop goes on reporting them, which shows that the loop is still there.
control LoopProbe(inout meta_t meta) {
    bit<2> colour;

    apply {
        meta.reason = Reason.NONE;
        if (meta.role == Role.EDGE || meta.role == Role.BLOCKED) {
            discovery_meter.execute_meter((bit<32>)meta.port, colour);
            if (colour != V1MODEL_METER_COLOR_RED) {
                meta.cause = Cause.PROBE_ANSWER;
            }
        }
    }
}

control LinkDiscovery(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    bit<8> seen;
    bit<2> colour;
    // SLDP has no sequence, and LLDP no token.
    bit<32> sequence = 0;
    bit<48> stamp = 0;

    // The source addresses that SLDP frames may have. A row for 0 refuses frames with no token.
    @name(".sldp_token")
    table sldp_token {
        key = { meta.claimed: exact @name("token") @format(MAC_ADDRESS); }
        actions = { NoAction; }
        const default_action = NoAction();
        size = 16;
    }

    apply {
        meta.mac = hdr.ethernet.src;
        if (hdr.ethernet.type == SLDP_TYPE) {
            meta.claimed = hdr.ethernet.src;
        } else {
            if (!hdr.lldp_chassis.isValid() || hdr.lldp_chassis.format != CHASSIS_IS_MAC
                    || hdr.lldp_chassis.id != hdr.ethernet.src) {
                DENY(LLDP_CHASSIS)
            }
            if (!hdr.lldp.isValid() || hdr.lldp.format != OUR_TLV ++ SECAP_OUI) {
                meta.cause = Cause.NEIGHBOUR;
            } else {
                sequence = hdr.lldp.sequence;
                stamp = hdr.lldp.proof[63:16];
            }
        }
        if (meta.cause != Cause.NEIGHBOUR) {
            host_seen.read(seen, (bit<32>)meta.port);
            if (seen != 0 && !ON_LINK) {
                DENY(LLDP_HOST_PORT)
            }
        }
        if (meta.cause != Cause.NEIGHBOUR && meta.reason == Reason.NONE) {
            if (hdr.lldp.isValid() && hdr.lldp.message != (bit<8>)Message.HELLO) {
                RoundTrip.apply(hdr.lldp, meta, std);
            } else if (sldp_token.apply().hit != (meta.claimed != 0)) {
                meta.reason = Reason.SLDP_TOKEN;
            } else {
                discovery_meter.execute_meter((bit<32>)meta.port, colour);
                if (colour == V1MODEL_METER_COLOR_RED && ENFORCED(RATE_LIMIT)) {
                    meta.reason = Reason.RATE_LIMIT;
                } else {
                    meta.cause = Cause.DISCOVERY;
                    IntervalVariance.apply(sequence, stamp, meta, std);
                }
            }
        }
    }
}
