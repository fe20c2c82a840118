// Picks out the addresses that a frame speaks for, into `meta.mac` and `meta.value`, and denies
// those that no host can have. `meta.value` stays zero where there is no IP address to check.

#define NAMES_A_MAC(option) (option.isValid() && (option.type == 1 || option.type == 2))

control Addresses(in headers_t hdr, inout meta_t meta) {
    bit<32> ipv4;

    apply {
        // A bridge does not forward these. The first is spanning tree's, which Cisco's copies.
        if (hdr.ethernet.dst == 0x0180c2000000 || hdr.ethernet.dst == 0x01000ccccccd) {
            if (meta.enforced[REASON_BPDU:REASON_BPDU] == 1) {
                meta.reason = (Reason)REASON_BPDU;
            }
        } else if (hdr.ethernet.dst[47:4] == 0x0180c200000) {
            DENY(RESERVED_DESTINATION)
        }
        meta.mac = hdr.ethernet.src;
        if (meta.mac == 0 || meta.mac[40:40] == 1) {
            DENY(MAC_INVALID)
        }
        if (meta.kind == Kind.ARP) {
            meta.claimed = hdr.arp.sender_mac;
        } else if (NAMES_A_MAC(hdr.nd_option0)) {
            meta.claimed = hdr.nd_option0.value;
        } else if (NAMES_A_MAC(hdr.nd_option1)) {
            meta.claimed = hdr.nd_option1.value;
        } else {
            meta.claimed = meta.mac;
        }

        if (meta.kind == Kind.MALFORMED) {
            DENY(MALFORMED)
        } else if (meta.kind == Kind.ENCAPSULATED) {
            DENY(ENCAPSULATION)
        } else if (hdr.ipv6.isValid()) {
            meta.value = hdr.ipv6.src;
            if (hdr.ipv6.src == 0) {
                // RFC 4862 5.4, RFC 3590 and RFC 4861 4.1; all go to a group.
                meta.starting = hdr.ipv6.dst[127:120] == 0xff
                    && (meta.kind == Kind.NEIGHBOUR_SOLICITATION
                        || meta.kind == Kind.LISTENER_REPORT
                        || meta.kind == Kind.ROUTER_SOLICITATION);
            } else if (meta.kind == Kind.NEIGHBOUR_ADVERTISEMENT) {
                meta.value = hdr.nd_target.address;
            }
            // Multicast; or unspecified, loopback or IPv4-mapped (RFC 4291 2.5).
            if (!meta.starting && (meta.value[127:120] == 0xff || meta.value[127:48] == 0)) {
                DENY(IP_INVALID)
                meta.value = 0;
            }
        } else if (meta.kind != Kind.OTHER) {
            if (meta.kind == Kind.ARP) {
                ipv4 = hdr.arp.sender_ip;
                // A probe (RFC 5227). With a target of zero too it would be an announcement.
                meta.starting = ipv4 == 0 && hdr.arp.operation == 1 && hdr.arp.target_ip != 0;
            } else {
                ipv4 = hdr.ipv4.src;
                // RFC 2131 4.1 and RFC 3376 4.2.13.
                meta.starting = ipv4 == 0 && (meta.kind == Kind.DHCP_REQUEST
                    || (meta.kind == Kind.LISTENER_REPORT && hdr.ipv4.dst[31:28] == 0xe));
            }
            // This network, loopback, multicast or broadcast (RFC 1122 3.2.1.3).
            if (ipv4[31:24] != 0 && ipv4[31:24] != 127 && ipv4[31:28] != 0xe
                    && ipv4 != 0xffffffff) {
                meta.value = MAPPED(ipv4);
            } else if (!meta.starting) {
                DENY(IP_INVALID)
            }
        }
    }
}
