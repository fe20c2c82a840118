// Probes of a link (LINK-GUARD and SPV). They look like hosts' frames, and only the port that the
// controller has armed with a probe's destination knows it for one. That port counts each arrival,
// reports it with the time, and sends it back, all up to a limit. So this path needs no meter.

control LinkProbe(in headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    bit<32> port = (bit<32>)std.ingress_port;
    mac_t armed;
    bit<8> count;
    bit<8> limit;

    apply {
        probe_mac.read(armed, port);
        if (armed != 0 && armed == hdr.ethernet.dst) {
            meta.cleared = false;
            meta.reason = Reason.NONE;
            probe_count.read(count, port);
            probe_limit.read(limit, port);
            if (count != 255) {
                probe_count.write(port, count + 1);
            }
            if (count < limit) {
                meta.cause = limit == 1 ? Cause.LINK_PROBE : Cause.BOUNCE;
                meta.port = std.ingress_port;
                meta.detail = count + 1;
                meta.mac = armed;
                meta.value = (bit<128>)std.ingress_global_timestamp;
                if (meta.detail == limit) {
                    std.egress_spec = CPU_PORT;
                } else {
                    std.egress_spec = std.ingress_port;
                    clone_preserving_field_list(CloneType.I2E, REPORT_SESSION, REPORT_FIELDS);
                }
            }
        }
    }
}

// A flood that a link brings from a source that no switch knows: a host behind the link, unless
// the controller is about to hear of it (TopoGuard's first-hop traffic on a switch port).
control ReportStranger(in headers_t hdr, inout meta_t meta, in standard_metadata_t std) {
    bit<48> quiet;

    apply {
        // Nothing is learned from a host that has no address yet.
        if ((meta.kind == Kind.ARP && hdr.arp.sender_ip != 0)
                || (meta.kind == Kind.IPV4 && hdr.ipv4.src != 0)
                || (meta.kind == Kind.IPV6 && hdr.ipv6.src != 0)) {
            stranger_quiet_until.read(quiet, (bit<32>)std.ingress_port);
            quiet = quiet - std.ingress_global_timestamp;
            if (quiet == 0 || quiet > REPORT_HOLD_OFF_US) {
                stranger_quiet_until.write((bit<32>)std.ingress_port,
                                           std.ingress_global_timestamp + REPORT_HOLD_OFF_US);
                meta.cause = Cause.STRANGER;
                meta.port = std.ingress_port;
                meta.mac = hdr.ethernet.src;
                clone_preserving_field_list(CloneType.I2E, REPORT_SESSION, REPORT_FIELDS);
            }
        }
    }
}
