// The rules of ARP, neighbour discovery and DHCP, and who may act as a router or a server.

control ProtocolGuard(in headers_t hdr, inout meta_t meta) {
    mac_t locked;

    // A virtual router answers from its own MAC with the shared one, or the other way round.
    @name(".shared_claim")
    table shared_claim {
        key = {
            meta.seat: exact @name("port");
            meta.claimed: exact @name("mac") @format(MAC_ADDRESS);
        }
        actions = { NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

    apply {
        if (meta.kind == Kind.ARP) {
            if (meta.dhcp_server != 0 && hdr.arp.target_ip == meta.dhcp_server) {
                meta.cause = Cause.SERVICE;
            }
        } else if (hdr.nd.isValid()) {
            // Two would let one hide the other; RFC 4861 7.1.1 allows none from `::`.
            if ((NAMES_A_MAC(hdr.nd_option0) && (meta.starting || NAMES_A_MAC(hdr.nd_option1)))
                    || (NAMES_A_MAC(hdr.nd_option1) && meta.starting)) {
                DENY(ND_LINK_LAYER)
            }
        } else if (meta.kind == Kind.HIDDEN_ND) {
            DENY(ND_HIDDEN)
        } else if (meta.kind == Kind.FROM_ROUTER) {
            if (meta.trust_router == 0) {
                DENY(ROGUE_ROUTER)
            }
        } else if (meta.kind == Kind.DHCP_REPLY) {
            if (meta.trust_dhcp == 0) {
                DENY(ROGUE_DHCP)
            }
            meta.cause = Cause.SERVICE;
        } else if (meta.kind == Kind.DHCP_REQUEST
                && (meta.trust_dhcp == 0 || meta.starting || hdr.ethernet.dst == CONTROLLER_MAC)) {
            // Between trusted ports it is a relay's traffic. A client asks for itself only; where a
            // port has several, the controller knows which they are.
            if (hdr.dhcp.isValid()
                    && (hdr.dhcp.op_htype_hlen != 0x010106
                        || (meta.trust_dhcp == 0 && hdr.dhcp.relay_ip != 0)
                        || (meta.trust_dhcp == 0 && meta.mode != Mode.MULTI_HOST
                            && (hdr.dhcp.client_mac != meta.mac
                                || (hdr.dhcp.client_ip != hdr.ipv4.src && !meta.starting
                                    && hdr.dhcp.client_ip != 0))))) {
                DENY(DHCP_CLIENT)
            }
            meta.cause = Cause.SERVICE;
        }
        meta.metered = meta.metered || meta.cause == Cause.SERVICE;

        if (meta.claimed != meta.mac) {
            mac_lock.read(locked, (bit<32>)meta.port);
            if (shared_claim.apply().miss) {
                if (locked == 0 || meta.claimed != locked) {
                    if (meta.kind == Kind.ARP) {
                        DENY(ARP_SENDER)
                    } else {
                        DENY(ND_LINK_LAYER)
                    }
                }
            }
        }
    }
}
