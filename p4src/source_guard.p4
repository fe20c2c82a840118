// Checks every address by which a host's frame could speak for someone else.
// All checks run before any register is written: a dropped frame teaches nothing.

#include "addresses.p4"
#include "ownership.p4"
#include "mac_guard.p4"
#include "protocol_guard.p4"
#include "ip_guard.p4"

control SourceGuard(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    @name(".host_meter")
    meter(PORTS, MeterType.packets) host_meter;
    // Apart from the other, which an attacker might make a victim use up.
    @name(".answer_meter")
    meter(PORTS, MeterType.packets) answer_meter;

    bit<32> port = (bit<32>)meta.port;
    bool lock_mac = false;
    bool lock_ip = false;
    bit<32> slot = 0;
    bit<2> colour = V1MODEL_METER_COLOR_GREEN;

    apply {
        meta.unconfirmed = false;
        meta.metered = false;
        meta.seat = meta.vlan ++ (bit<16>)meta.port;
        if (ON_LINK) {
            // Its own port has checked it, unless it comes from a host on a bridge within the link.
            // Such a host's MAC is nobody's, so it cannot point an owned address at itself.
            meta.reason = Reason.NONE;
            if (meta.mac_owner == Owner.NOBODY && meta.ip_owner != Owner.NOBODY && !MONITORING) {
                meta.reason = meta.kind == Kind.ARP ? Reason.ARP_SPOOF : Reason.ND_LINK_LAYER;
            }
        } else if ((meta.kind == Kind.NEIGHBOUR_ADVERTISEMENT && hdr.ethernet.dst == CONTROLLER_MAC)
                || (meta.kind == Kind.ARP && hdr.arp.operation == 2
                    && (hdr.ethernet.dst == CONTROLLER_MAC
                        || (hdr.ethernet.dst[47:24] == PROBE_OUI && hdr.arp.target_ip == 0)))) {
            // Unchecked, since a host that was taken to have moved must be able to object.
            meta.cause = Cause.PROBE_ANSWER;
            meta.metered = true;
        } else {
            MacGuard.apply(meta, meta.mac_owner, lock_mac);
            ProtocolGuard.apply(hdr, meta);
            if (meta.value != 0) {
                IpGuard.apply(hdr, meta, meta.ip_owner, lock_ip, slot);
            }
        }

        if (meta.reason == Reason.NONE && (meta.metered || meta.unconfirmed)
                && ENFORCED(RATE_LIMIT)) {
            if (meta.cause == Cause.PROBE_ANSWER) {
                answer_meter.execute_meter(port, colour);
            } else {
                host_meter.execute_meter(port, colour);
            }
            if (meta.metered && colour == V1MODEL_METER_COLOR_RED) {
                meta.reason = Reason.RATE_LIMIT;
            }
        }

        if (meta.reason == Reason.NONE) {
            meta.cleared = meta.cause == Cause.NONE;
            if (meta.unconfirmed) {
                host_seen.write(port, 1);
                if (lock_mac) {
                    mac_lock.write(port, meta.mac);
                }
                if (lock_ip && hdr.ipv6.isValid()) {
                    ipv6_lock.write(port * IPV6_SLOTS + slot, meta.value);
                } else if (lock_ip) {
                    ipv4_lock.write(port, meta.value[31:0]);
                }
                // Every such frame is reported, within the meter, so a lost report heals.
                meta.detail = 1;
                if (meta.cleared && colour != V1MODEL_METER_COLOR_RED) {
                    meta.cause = Cause.LEARN;
                    clone_preserving_field_list(CloneType.I2E, REPORT_SESSION, REPORT_FIELDS);
                }
            }
        } else if (MONITORING && meta.reason != Reason.RESERVED_DESTINATION
                && meta.reason != Reason.RATE_LIMIT) {
            meta.cause = Cause.NONE;
            meta.cleared = true;
        }
    }
}
