// The IP address that a frame speaks for, which is in `meta.value`: one IPv4 lock and several
// IPv6 locks a port, and never an address that is owned elsewhere.

// What the configuration lets a port do with an address that it does not own.
enum bit<2> Grant {
    NONE = 0,
    SHARED = 1,
    ROUTED = 2,
    AUTOCONFIGURED = 3
}

control IpGuard(in headers_t hdr, inout meta_t meta, in Owner owner, inout bool lock_it,
                inout bit<32> slot) {
    Grant grant = Grant.NONE;
    // The frame says that the address is its sender's own, and is not merely passing through.
    bool claims;
    bool learns;
    // The port's locks hold this address; or have room for it.
    bool held = false;
    bool room = false;
    // A secure port has no address of this family yet, so a free one is no forgery.
    bool is_unbound = false;
    ip_t cell;
    bit<32> ipv4;

    @name(".shared")
    action shared() {
        grant = Grant.SHARED;
    }

    @name(".routed")
    action routed() {
        grant = Grant.ROUTED;
    }

    // Even a secure port may lock to it.
    @name(".autoconfigured")
    action autoconfigured() {
        grant = Grant.AUTOCONFIGURED;
    }

    @name(".granted_ip")
    table granted_ip {
        key = {
            meta.seat: exact @name("port");
            meta.value: lpm @name("ip") @format(IPV6_ADDRESS);
        }
        actions = { shared; routed; autoconfigured; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

    // An advertisement is checked by its target; this checks a source that differs from it.
    @name(".advertiser")
    table advertiser {
        key = {
            meta.seat: exact @name("port");
            hdr.ipv6.src: exact @name("ip") @format(IPV6_ADDRESS);
        }
        actions = { NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

#define SCAN_SLOT(n) \
    ipv6_lock.read(cell, (bit<32>)meta.port * IPV6_SLOTS + (IPV6_SLOTS - 1 - n)); \
    held = held || cell == meta.value; \
    slot = cell == 0 ? IPV6_SLOTS - 1 - n : slot;

    action scan_ipv6_locks() {
        slot = IPV6_SLOTS;
        EACH_IPV6_SLOT(SCAN_SLOT)
        room = slot != IPV6_SLOTS;
    }

    action read_ipv4_lock() {
        ipv4_lock.read(ipv4, (bit<32>)meta.port);
        held = ipv4 == meta.value[31:0];
        // A link-local address only stands in until the host has a real one (RFC 3927 1.9).
        room = ipv4 == 0 || ipv4[31:16] == 0xa9fe;
    }

    apply {
        if (meta.kind == Kind.NEIGHBOUR_ADVERTISEMENT && hdr.ipv6.src != meta.value) {
            if (advertiser.apply().miss) {
                DENY(IP_SPOOF)
            }
        }

        if (owner != Owner.HERE) {
            granted_ip.apply();
            // No router forwards from a link-local address.
            claims = meta.kind == Kind.ARP || hdr.nd.isValid() || meta.kind == Kind.FROM_ROUTER
                || meta.value[127:118] == 0x3fa;
            if (grant == Grant.SHARED) {
                meta.value = 0;
            } else if (grant == Grant.ROUTED) {
                // A trusted router forwards between this network's own hosts too. What a port
                // claims within its prefixes, it comes to own, with no lock.
                if (owner == Owner.ELSEWHERE && (claims || meta.trust_router == 0)) {
                    DENY(IP_OWNED)
                } else if (claims && meta.full == 0) {
                    meta.unconfirmed = true;
                } else {
                    meta.value = 0;
                }
            } else if (meta.mode == Mode.SECURE && meta.kind == Kind.DHCP_REQUEST
                    && meta.cause == Cause.SERVICE && owner == Owner.NOBODY
                    && meta.value[127:64] == 0xfe80000000000000) {
                // A DHCPv6 client has only its link-local address to ask from.
            } else {
                learns = meta.mode == Mode.OPEN || grant == Grant.AUTOCONFIGURED;
                if (meta.mode == Mode.MULTI_HOST) {
                    room = true;
                } else if (learns && hdr.ipv6.isValid()) {
                    scan_ipv6_locks();
                } else if (learns) {
                    read_ipv4_lock();
                } else if (hdr.ipv6.isValid()) {
                    ipv6_lock.read(cell, (bit<32>)meta.port * IPV6_SLOTS);
                    is_unbound = cell == 0;
                } else {
                    ipv4_lock.read(ipv4, (bit<32>)meta.port);
                    is_unbound = ipv4 == 0;
                }

                if (is_unbound && owner == Owner.NOBODY && ENFORCED(UNBOUND)) {
                    DENY(UNBOUND)
                } else if (!held && !room && meta.kind == Kind.ARP) {
                    DENY(ARP_SPOOF)
                } else if (!held && !room && (!learns || !hdr.ipv6.isValid())) {
                    DENY(IP_SPOOF)
                } else if (owner == Owner.ELSEWHERE) {
                    DENY(IP_OWNED)
                } else if (meta.full == 1 || (!held && !room)) {
                    DENY(PORT_FULL)
                } else {
                    lock_it = meta.mode != Mode.MULTI_HOST && learns && !held;
                }
                meta.unconfirmed = true;
            }
        }
    }
}
