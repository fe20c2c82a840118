// Finds every address in a frame. A path that ends early leaves the kind MALFORMED.

error {
    BadLength,
    BadVersion
}

// RFC 8200 4.1 and RFC 7045 4: hop-by-hop, routing, fragment, authentication, destination,
// mobility, HIP and shim6.
#define ON_EXTENSION(to) 0: to; 43: to; 44: to; 51: to; 60: to; 135: to; 139: to; 140: to;

#define ON_TAG(to) 0x8100: to; 0x88a8: to; 0x9100: to; 0x9200: to; 0x9300: to;

#define NO_OPTIONS 0x4500 &&& 0xff00
// An IPv4 packet, or its first fragment, that holds this protocol.
#define STARTS(protocol) (protocol << 16) &&& 0x00001fff00ff0000

// Reads one IPv6 extension header. `left` is what remains of the payload length.
parser Extension(packet_in packet, out extension_t extension, inout bit<8> next,
                 inout bit<16> left) {
    bit<32> start_of_header;
    bit<16> size;

    state start {
        start_of_header = packet.lookahead<bit<32>>();
        transition select(next) {
            44: fragment;
            51: authentication;
            default: options;
        }
    }

    state options {
        size = ((bit<16>)start_of_header[23:16] + 1) << 3;
        transition chain;
    }

    state authentication {
        size = ((bit<16>)start_of_header[23:16] + 2) << 2;
        transition chain;
    }

    state fragment {
        size = 8;
        transition select(start_of_header[15:3]) {
            0: chain;
            default: later_fragment;
        }
    }

    // It holds no further header: the first fragment must have them all (RFC 7112).
    state later_fragment {
        next = 59;
        transition skip;
    }

    state chain {
        next = start_of_header[31:24];
        transition skip;
    }

    state skip {
        verify(size <= left && size <= 512, error.BadLength);
        left = left - size;
        packet.extract(extension, (bit<32>)size << 3);
        transition accept;
    }
}

parser FrameParser(packet_in packet, out headers_t hdr, inout meta_t meta,
                   inout standard_metadata_t std) {
    bit<16> type;
    bit<32> tag_bits;
    bit<8> next;
    // Bytes that the IP length still covers. A receiver ignores padding, so no check may trust it.
    bit<16> left;
    bit<64> llc;

    state start {
        transition select(std.ingress_port) {
            CPU_PORT: from_controller;
            default: ethernet;
        }
    }

    state from_controller {
        packet.extract(hdr.packet_out);
        transition select(hdr.packet_out.op, hdr.packet_out.port) {
            ((bit<8>)Op.REGISTERS, _): registers;
            ((bit<8>)Op.CHALLENGE, _): ethernet;
            (OP_CHALLENGE_AND_ARM, _): ethernet;
            (OP_STAMP, _): ethernet;
            (CREDIT, _): credit;
            (_, 0 &&& 0xffff0000): accept;
            // It is in a VLAN, so its tag may have to change.
            default: ethernet;
        }
    }

    state credit {
        meta.value = (bit<128>)packet.lookahead<bit<64>>();
        transition accept;
    }

    state registers {
        packet.extract(hdr.registers);
        transition accept;
    }

    state ethernet {
        packet.extract(hdr.ethernet);
        // BMv2 pays for each assignment, so the way to plain IPv4 has next to none.
        transition select(hdr.ethernet.type) {
            0x0800: ipv4;
            default: outer_type;
        }
    }

    state outer_type {
        type = hdr.ethernet.type;
        transition by_type;
    }

    state by_type {
        transition select(type) {
            0x0800: ipv4;
            0x86dd: ipv6;
            0x0806: arp;
            0x88cc: lldp;
            ON_TAG(tag1)
            SLDP_TYPE: sldp;
            LOOP_TYPE: loop_probe;
            // A length, not a type; or LLC in a jumbo frame.
            0x0000 &&& 0xfc00: llc_frame;
            0x0400 &&& 0xfe00: llc_frame;
            0x8870: llc_frame;
            // Wrappers that a receiver may strip to find IP or Ethernet inside.
            0x1000 &&& 0xfff0: encapsulated;  // Berkeley trailers
            0x22e9: encapsulated;             // congestion tag
            0x22f3: encapsulated;             // TRILL
            0x6558: encapsulated;             // bridged Ethernet
            0x8847: encapsulated;             // MPLS
            0x8848: encapsulated;
            0x88e5: encapsulated;             // MACsec
            0x88e7: encapsulated;             // provider backbone bridging
            0x8926: encapsulated;             // VN-Tag
            0x892f: encapsulated;             // HSR
            0x893f: encapsulated;             // E-Tag
            0x894f: encapsulated;             // NSH
            0xf1c1: encapsulated;             // redundancy tag
            default: other;
        }
    }

    state tag1 {
        packet.extract(hdr.vlan);
        type = hdr.vlan.type;
        transition select(type) {
            ON_TAG(tag2)
            default: by_type;
        }
    }

#define TAG(name, bits, further) state name { \
        tag_bits = bits; \
        type = packet.lookahead<bit<bits>>()[15:0]; \
        transition select(type) { ON_TAG(further) default: tags; } \
    }
    TAG(tag2, 32, tag3)
    TAG(tag3, 64, tag4)
    TAG(tag4, 96, accept)

    state tags {
        packet.extract(hdr.tags, tag_bits);
        transition by_type;
    }

    state llc_frame {
        transition select(packet.lookahead<bit<8>>()) {
            0xaa &&& 0xfe: snap;
            0x06 &&& 0xfe: encapsulated;  // IP
            0x98 &&& 0xfe: encapsulated;  // ARP
            default: other;
        }
    }

    // Vendors' own protocols pass, such as CDP. One that may stand for an EtherType does not.
    state snap {
        llc = packet.lookahead<bit<64>>();
        transition select(llc[39:16], llc[15:0]) {
            (0x000000, _): encapsulated;  // RFC 1042
            (0x0000f8, _): encapsulated;  // 802.1H
            (0x0080c2, _): encapsulated;  // bridged frames, RFC 2684
            (_, 0x0800): encapsulated;
            (_, 0x0806): encapsulated;
            (_, 0x86dd): encapsulated;
            (_, 0x8100): encapsulated;
            (_, 0x88a8): encapsulated;
            default: other;
        }
    }

    state lldp {
        meta.kind = Kind.LLDP;
        packet.extract(hdr.lldp_chassis);
        packet.extract(hdr.lldp);
        transition accept;
    }

    state arp {
        packet.extract(hdr.arp);
        transition select(hdr.arp.format, hdr.arp.operation) {
            (0x000108000604, 1): is_arp;
            (0x000108000604, 2): is_arp;
            default: accept;
        }
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.version_ihl_tos, hdr.ipv4.length, hdr.ipv4.id_to_checksum) {
            // Any longer packet with no options passes each test of its length.
            (NO_OPTIONS, 0 &&& 0xffe0, _): ipv4_short;
            (NO_OPTIONS, _, STARTS(17)): udp4_port;
            (NO_OPTIONS, _, STARTS(1)): icmp4_type;
            (NO_OPTIONS, _, STARTS(2)): is_listener_report;
            (NO_OPTIONS, _, _): is_ipv4;
            (0x4600 &&& 0xfe00, _, _): ipv4_options;
            (0x4800 &&& 0xf800, _, _): ipv4_options;
            default: accept;
        }
    }

    state ipv4_short {
        left = 20;
        transition ipv4_payload;
    }

    state ipv4_options {
        left = (bit<16>)hdr.ipv4.version_ihl_tos[11:8] << 2;
        packet.extract(hdr.extension0, (bit<32>)(left - 20) << 3);
        transition ipv4_payload;
    }

    state ipv4_payload {
        verify(hdr.ipv4.length >= left, error.BadLength);
        transition select(hdr.ipv4.id_to_checksum) {
            STARTS(17): udp4;
            STARTS(1): icmp4;
            STARTS(2): is_listener_report;
            default: is_ipv4;
        }
    }

    state udp4 {
        verify(hdr.ipv4.length - left >= 8, error.BadLength);
        transition udp4_port;
    }

    state udp4_port {
        transition select(packet.lookahead<bit<32>>()) {
            67 &&& 0xffff: dhcp4_request;
            68 &&& 0xffff: is_dhcp_reply;
            default: is_ipv4;
        }
    }

    state dhcp4_request {
        packet.extract(hdr.dhcp);
        transition is_dhcp_request;
    }

    state icmp4 {
        verify(hdr.ipv4.length - left >= 8, error.BadLength);
        transition icmp4_type;
    }

    state icmp4_type {
        transition select(packet.lookahead<bit<8>>()) {
            5: is_from_router;
            9: is_from_router;
            default: is_ipv4;
        }
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        verify(hdr.ipv6.version_class_flow[31:28] == 6, error.BadVersion);
        next = hdr.ipv6.next;
        left = hdr.ipv6.length;
        transition select(next) {
            ON_EXTENSION(extension0)
            default: ipv6_payload;
        }
    }

    state extension0 {
        Extension.apply(packet, hdr.extension0, next, left);
        transition select(next) {
            ON_EXTENSION(extension1)
            default: ipv6_payload;
        }
    }

    state extension1 {
        Extension.apply(packet, hdr.extension1, next, left);
        transition select(next) {
            ON_EXTENSION(extension2)
            default: ipv6_payload;
        }
    }

    state extension2 {
        Extension.apply(packet, hdr.extension2, next, left);
        transition select(next) {
            ON_EXTENSION(accept)
            default: ipv6_payload;
        }
    }

    state ipv6_payload {
        transition select(next) {
            17: udp6;
            58: icmp6;
            default: is_ipv6;
        }
    }

    state udp6 {
        verify(left >= 8, error.BadLength);
        transition select(packet.lookahead<bit<32>>()) {
            547 &&& 0xffff: is_dhcp_request;
            546 &&& 0xffff: is_dhcp_reply;
            default: is_ipv6;
        }
    }

    // Neighbour discovery must follow the IPv6 header directly (RFC 6980, RFC 7113).
    state icmp6 {
        verify(left >= 4, error.BadLength);
        transition select(hdr.ipv6.next, packet.lookahead<bit<8>>()) {
            (58, 133): router_solicitation;
            (58, 134): is_from_router;
            (58, 135): neighbour_message;
            (58, 136): neighbour_message;
            (58, 137): is_from_router;
            (_, 133): is_hidden_nd;
            (_, 134): is_hidden_nd;
            (_, 135): is_hidden_nd;
            (_, 136): is_hidden_nd;
            (_, 137): is_hidden_nd;
            (_, 131): is_listener_report;
            (_, 132): is_listener_report;
            (_, 143): is_listener_report;
            default: is_ipv6;
        }
    }

    state router_solicitation {
        packet.extract(hdr.nd);
        left = left - 8;
        transition nd_options;
    }

    state neighbour_message {
        packet.extract(hdr.nd);
        packet.extract(hdr.nd_target);
        left = left - 24;
        transition nd_options;
    }

    // A link-layer address and a nonce (RFC 7527) fit. More could hide a second address.
    state nd_options {
        transition select(left) {
            0: is_nd;
            8: nd_last_option;
            16: nd_two_options;
            default: accept;
        }
    }

    state nd_two_options {
        packet.extract(hdr.nd_option0);
        verify(hdr.nd_option0.length == 1, error.BadLength);
        transition nd_last_option;
    }

    state nd_last_option {
        packet.extract(hdr.nd_option1);
        verify(hdr.nd_option1.length == 1, error.BadLength);
        transition is_nd;
    }

    state is_nd {
        transition select(hdr.nd.icmp[63:56]) {
            133: is_router_solicitation;
            135: is_neighbour_solicitation;
            default: is_neighbour_advertisement;
        }
    }

#define FOUND(name, found) state name { meta.kind = Kind.found; transition accept; }
    FOUND(other, OTHER)
    FOUND(sldp, LLDP)
    FOUND(loop_probe, LOOP_PROBE)
    FOUND(encapsulated, ENCAPSULATED)
    FOUND(is_arp, ARP)
    FOUND(is_ipv4, IPV4)
    FOUND(is_ipv6, IPV6)
    FOUND(is_dhcp_request, DHCP_REQUEST)
    FOUND(is_dhcp_reply, DHCP_REPLY)
    FOUND(is_from_router, FROM_ROUTER)
    FOUND(is_router_solicitation, ROUTER_SOLICITATION)
    FOUND(is_neighbour_solicitation, NEIGHBOUR_SOLICITATION)
    FOUND(is_neighbour_advertisement, NEIGHBOUR_ADVERTISEMENT)
    FOUND(is_listener_report, LISTENER_REPORT)
    FOUND(is_hidden_nd, HIDDEN_ND)
}

control FrameDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}
