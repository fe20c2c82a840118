// Everything that the embedded switch covers and secap.p4 does not use. Each result goes into the
// frame or a counter, where the comparison with BMv2 sees it.

#include <core.p4>
#include <v1model.p4>

error { Unwanted }

@controller_header("packet_out")
header packet_out_t { bit<16> port; }

@controller_header("packet_in")
header packet_in_t { bit<3> low; bit<13> length; }

header work_t {
    bit<4> task;
    bit<4> shape;
    bit<3> port;
    bit<13> odd;
    bit<128> wide;
    bit<64> a;
    bit<64> b;
    int<16> x;
    int<16> y;
    bit<8> small;
}

header label_t { bit<1> last; bit<15> value; }
header blob_t { bit<8> tag; varbit<64> bytes; }
header result_t { bit<128> wide; int<32> signed; bit<32> length; bit<8> fault; bit<8> kind; bit<16> copy; }

struct headers_t {
    packet_out_t packet_out;
    packet_in_t packet_in;
    work_t work;
    label_t[3] labels;
    blob_t blob;
    blob_t second_blob;
    result_t result;
}

struct meta_t {
    @field_list(1) bit<8> kept;
    bit<8> lost;
}

parser Parse(packet_in packet, out headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    state start {
        transition select(std.ingress_port) { 255: from_controller; default: work; }
    }
    state from_controller { packet.extract(hdr.packet_out); transition accept; }
    state work {
        packet.extract(hdr.work);
        transition select(hdr.work.shape, hdr.work.odd) {
            (0 &&& 0xc, _): label;
            (4 .. 6, _): blob;
            (7, _): skip;
            (8, 0 &&& 0x1001): checked;
            (9, _): picky;
            default: accept;
        }
    }
    state label {
        packet.extract(hdr.labels.next);
        meta.lost = (bit<8>)hdr.labels.lastIndex;
        transition select(hdr.labels.last.last) { 0: label; 1: accept; }
    }
    state blob { packet.extract(hdr.blob, (bit<32>)(hdr.work.small & 0x7c)); transition accept; }
    state skip { packet.advance((bit<32>)(hdr.work.small & 0x7c)); transition accept; }
    state checked { verify(packet.lookahead<bit<12>>() > 0x7ff, error.Unwanted); transition accept; }
    state picky { transition select(hdr.work.port) { 1: accept; 2: label; } }
}

control In(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    register<bit<100>>(8) totals;
    register<bit<16>>(8) balances;
    counter(8, CounterType.packets_and_bytes) seen;
    meter(8, MeterType.bytes) budget;

    action mark(bit<128> wide, bit<5> narrow) { hdr.result.wide = hdr.result.wide + wide + (bit<128>)narrow; }
    action negate() { hdr.result.wide = ~hdr.result.wide; }
    action leave() { hdr.result.signed = -1; exit; }
    action discard() { mark_to_drop(std); }

    table by_ternary {
        key = {
            hdr.work.small: ternary;
            hdr.work.wide: ternary;
            hdr.work.port: optional;
            hdr.blob.isValid(): exact;
        }
        actions = { mark; negate; leave; @defaultonly NoAction; }
        size = 64;
    }
    table by_prefix {
        key = { hdr.work.b: lpm; }
        actions = { mark; @tableonly negate; discard; NoAction; }
        size = 64;
    }
    table by_constant {
        key = { hdr.work.small: ternary; }
        actions = { mark; negate; }
        const default_action = mark(9, 9);
        const entries = {
            0x03 &&& 0x03: mark(1, 1);
            0x01 &&& 0x01: negate();
            0x80 &&& 0x80: mark(0xffffffffffffffffffffffffffffffff, 31);
        }
    }
    table by_mask {
        key = { hdr.work.small & 0x0f: exact @name("low"); }
        actions = { mark; NoAction; }
        size = 4;
    }
    table keyless {
        actions = { mark; negate; }
        default_action = negate();
    }

    action choose() {
        if (hdr.work.a > hdr.work.b) {
            hdr.result.wide = hdr.work.a ++ hdr.work.b;
        } else {
            hdr.result.signed = hdr.work.x == hdr.work.y ? 32s7 : -32s7;
        }
    }

    apply {
        if (hdr.packet_out.isValid()) {
            std.egress_spec = (bit<9>)hdr.packet_out.port;
            hdr.packet_out.setInvalid();
            exit;
        }
        std.egress_spec = 3;
        if (!hdr.work.isValid()) {
            return;
        }
        bit<32> index = (bit<32>)hdr.work.port;
        bit<128> wide = hdr.work.wide;
        bit<64> a = hdr.work.a;
        bit<64> b = hdr.work.b;
        int<16> x = hdr.work.x;
        int<16> y = hdr.work.y;
        bit<8> small = hdr.work.small;
        bit<4> task = hdr.work.task;

        std.egress_spec = hdr.work.port == 0 ? 9w255 : 9w3 + ((bit<9>)hdr.work.port << 2);
        hdr.result = { 0, 0, 0, 0, 0, 0 };
        if (std.parser_error == error.PacketTooShort) { hdr.result.fault = 1; }
        if (std.parser_error == error.StackOutOfBounds) { hdr.result.fault = 2; }
        if (std.parser_error == error.HeaderTooShort) { hdr.result.fault = 3; }
        if (std.parser_error == error.ParserInvalidArgument) { hdr.result.fault = 4; }
        if (std.parser_error == error.NoMatch) { hdr.result.fault = 5; }
        if (std.parser_error == error.Unwanted) { hdr.result.fault = 6; }
        seen.count(index);

        if (task == 0) {
            hdr.result.wide = wide * wide - (bit<128>)a * (bit<128>)b + (-wide);
        } else if (task == 1) {
            hdr.result.wide = (wide << small) ^ (wide >> small) ^ (bit<128>)(a << small) | (bit<128>)(~b >> 7);
        } else if (task == 2) {
            hdr.result.signed = (int<32>)x * (int<32>)y + (int<32>)(x - y) + (int<32>)(x >> small) - (int<32>)(-y);
        } else if (task == 3) {
            hdr.result.wide = (bit<128>)((bit<1>)(x < y) ++ (bit<1>)(x >= -16s3) ++ (bit<1>)(a <= b)
                ++ (bit<1>)(a - b > a) ++ (bit<1>)(x == y || !(wide != 0 && small > 9)));
        } else if (task == 4) {
            hdr.result.wide = (a |+| b) ++ (a |-| b);
            hdr.result.signed = (int<32>)(x |+| y) + (int<32>)(x |-| y);
        } else if (task == 5) {
            hdr.work.wide[99:37] = a[62:0];
            hdr.work.odd = hdr.work.odd + 1;
            hdr.work.x = y;
            choose();
        } else if (task == 6) {
            bit<100> total;
            bit<16> balance;
            totals.read(total, index);
            totals.write(index, total + (bit<100>)wide);
            balances.read(balance, index);
            balances.write(index, (bit<16>)((int<16>)balance - x));
            hdr.result.wide = (bit<128>)total;
            hdr.result.signed = (int<32>)(int<16>)balance;
            budget.execute_meter(index, hdr.result.copy);
        } else if (task == 7) {
            hdr.labels.push_front(1);
            hdr.labels[0] = { 0, (bit<15>)a };
        } else if (task == 8) {
            if (small[0:0] == 1) { hdr.labels.pop_front(1); } else { hdr.labels.pop_front(2); }
        } else if (task == 9) {
            hdr.second_blob = hdr.blob;
            hdr.second_blob.tag = 0x55;
            if (small[7:7] == 1) { hdr.blob.setInvalid(); }
            if (hdr.labels[1].isValid()) { hdr.result.copy = (bit<16>)hdr.labels[index & 1].value; }
        } else if (task == 10) {
            meta.kept = small;
            meta.lost = small;
            hdr.work.a = 0;
            clone_preserving_field_list(CloneType.I2E, (bit<32>)small & 3, 1);
            if (small[7:7] == 1) { mark_to_drop(std); }
        } else if (task == 11) {
            std.mcast_grp = (bit<16>)small & 3;
            truncate((bit<32>)small + 2);
        } else {
            switch (by_ternary.apply().action_run) {
                mark: { by_constant.apply(); }
                negate: { keyless.apply(); }
            }
            if (by_prefix.apply().hit) { hdr.result.copy = 1; } else if (by_mask.apply().miss) { hdr.result.copy = 2; }
        }
    }
}

control Out(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    apply {
        if (std.instance_type != 0) {
            hdr.result = { (bit<128>)(meta.kept ++ meta.lost ++ std.ingress_port), 0, 0, 0, 0, std.egress_rid };
        }
        hdr.result.length = std.packet_length;
        hdr.result.kind = (bit<8>)std.instance_type + (meta.lost << 4);
        if (std.egress_port == 255) {
            hdr.packet_in = { (bit<3>)std.ingress_port, (bit<13>)std.packet_length };
        } else if (std.egress_port == 31 && hdr.work.isValid() && hdr.work.small[0:0] == 1) {
            mark_to_drop(std);
        }
    }
}

control NoChecksum(inout headers_t hdr, inout meta_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), NoChecksum(), In(), Out(), NoChecksum(), Deparse()) main;
