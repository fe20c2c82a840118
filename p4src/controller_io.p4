// Packet-out and packet-in. The parser reads a packet-out header from the CPU port only.

#include "report_window.p4"

// BMv2 and Stratum implement no P4Runtime access to registers, so frames carry it. A message
// names its values outright, which makes it safe to repeat.
control RegisterChannel(inout registers_t message, in bit<32> port) {
#define EXCHANGE(id, name, index, field) \
    if (message.writes[id - 1:id - 1] == 1) { name.write(index, message.field); } \
    name.read(message.field, index);
#define PER_PORT(id, name) EXCHANGE(id, name, port, name)
#define WRITE_SLOT(n) ipv6_lock.write(port * IPV6_SLOTS + n, message.ipv6_lock##n);
#define READ_SLOT(n) ipv6_lock.read(message.ipv6_lock##n, port * IPV6_SLOTS + n);

    apply {
        PER_PORT(1, mac_lock)
        PER_PORT(2, ipv4_lock)
        if (message.writes[2:2] == 1) {
            EACH_IPV6_SLOT(WRITE_SLOT)
        }
        EACH_IPV6_SLOT(READ_SLOT)
        PER_PORT(4, host_seen)
        PER_PORT(5, vet_round)
        PER_PORT(6, vet_sequence)
        PER_PORT(7, vet_time)
        PER_PORT(8, vet_count)
        PER_PORT(9, vet_sum)
        PER_PORT(10, vet_squares)
        PER_PORT(11, vet_verdict)
        PER_PORT(12, rtt_challenge)
        PER_PORT(13, rtt_answer)
        PER_PORT(14, rtt_pending)
        PER_PORT(15, rtt_sent)
        PER_PORT(16, probe_mac)
        PER_PORT(17, probe_limit)
        PER_PORT(18, probe_count)
    }
}

control FromController(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    Op op = (Op)hdr.packet_out.op;

    apply {
        mark_to_drop(std);
        meta.port = (port_t)hdr.packet_out.port;
        meta.vlan = hdr.packet_out.port[31:16];
        if (hdr.packet_out.port[15:0] < (bit<16>)CPU_PORT
                && (meta.vlan == 0 || hdr.ethernet.isValid())) {
            if (hdr.registers.isValid()) {
                RegisterChannel.apply(hdr.registers, (bit<32>)meta.port);
                meta.cause = Cause.REGISTERS;
                std.egress_spec = CPU_PORT;
            } else if (op == Op.SEND) {
                meta.departure = meta.vlan == 0 ? Departure.PLAIN : Departure.IN_VLAN;
                std.egress_spec = meta.port;
            } else if (op == Op.CHALLENGE && hdr.lldp.isValid()) {
                meta.departure = Departure.CHALLENGE;
                std.egress_spec = meta.port;
            } else if (hdr.packet_out.op == OP_CHALLENGE_AND_ARM && hdr.lldp.isValid()) {
                rtt_challenge.write((bit<32>)meta.port, hdr.lldp.proof);
                rtt_answer.write((bit<32>)meta.port, hdr.lldp.more_proof);
                hdr.lldp.proof = 0;
                hdr.lldp.more_proof = 0;
                meta.departure = Departure.CHALLENGE;
                std.egress_spec = meta.port;
            } else if (hdr.packet_out.op == OP_STAMP && hdr.lldp.isValid()) {
                meta.departure = Departure.STAMP;
                std.egress_spec = meta.port;
            } else if (op == Op.FLOOD_FRESH) {
                meta.departure = Departure.FLOOD_FRESH;
                std.mcast_grp = FLOOD_GROUP;
            } else if (hdr.packet_out.op == CREDIT) {
                meta.cause = (Cause)CREDIT;
                std.egress_spec = CPU_PORT;
            }
        }
        hdr.packet_out.setInvalid();
    }
}

// The length of `packet_in_t`.
const bit<32> REPORT_FIELD_BYTES = 28;
// Enough of another device's LLDP to find its name.
const bit<32> NEIGHBOUR_BYTES = 512;

control ToController(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    // How much of the frame the controller needs.
    bit<32> length = REPORT_HEADERS;

    apply {
        if (meta.cause == Cause.REGISTERS) {
            meta.value = (bit<128>)(std.egress_global_timestamp - std.ingress_global_timestamp);
        } else {
            if ((meta.cause == Cause.DROP && meta.detail < LET_PASS) || meta.cause == Cause.BOUNCE
                    || meta.cause == Cause.STRANGER) {
                length = 14;
            } else if (meta.cause == Cause.ROUND_TRIP) {
                meta.mac = std.egress_global_timestamp - std.ingress_global_timestamp;
            } else if (meta.cause == Cause.NEIGHBOUR) {
                length = NEIGHBOUR_BYTES;
            } else if (meta.cause == Cause.LINK_PROBE
                    || (meta.cause == Cause.SERVICE && meta.kind != Kind.ARP)) {
                length = std.packet_length;
            }
            if (length < std.packet_length) {
                truncate(REPORT_FIELD_BYTES + length);
            } else {
                length = std.packet_length;
            }
            ReportWindow.apply(length, meta, std);
        }
        hdr.packet_in.setValid();
        hdr.packet_in.cause = (bit<8>)meta.cause;
        hdr.packet_in.port = meta.vlan ++ (bit<16>)meta.port;
        hdr.packet_in.detail = meta.detail;
        hdr.packet_in.mac = meta.mac;
        hdr.packet_in.value = meta.value;
    }
}
