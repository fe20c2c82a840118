// The IP address that a frame speaks for, which is in `meta.value`: one IPv4 lock and several
// IPv6 locks a port, and never an address that is owned elsewhere.

control IpGuard(in headers_t hdr, inout meta_t meta, inout bool lock_it, inout bit<32> slot) {
    Owner owner = Owner.NOBODY;
    bool allowed = false;
    // The port's locks hold this address; or have room for it.
    bool held = false;
    bool room = false;
    ip_t cell;
    bit<32> ipv4;

    // The host's MAC is kept for a controller that takes over with no store of its own.
    @name(".ip_at") @noWarn("unused")
    action ip_at(port_t port, @format(MAC_ADDRESS) mac_t mac) {
        owner = port == meta.port ? Owner.HERE : Owner.ELSEWHERE;
    }

    @name(".owned_ip")
    table owned_ip {
        key = { meta.value: exact @name("ip") @format(IPV6_ADDRESS); }
        actions = { ip_at; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 262144;
    }

    @name(".shared")
    action shared() {
        allowed = true;
    }

    // A router may forward for a whole prefix, but not for a host that we know to be elsewhere.
    @name(".routed")
    action routed() {
        allowed = owner == Owner.NOBODY;
    }

    @name(".granted_ip")
    table granted_ip {
        key = {
            meta.port: exact @name("port");
            meta.value: lpm @name("ip") @format(IPV6_ADDRESS);
        }
        actions = { shared; routed; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 4096;
    }

    // An advertisement is checked by its target; this checks a source that differs from it.
    @name(".advertiser")
    table advertiser {
        key = {
            meta.port: exact @name("port");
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

        owned_ip.apply();
        if (owner != Owner.HERE) {
            granted_ip.apply();
            if (allowed) {
                meta.value = 0;
            } else if (meta.mode == Mode.SECURE && meta.kind == Kind.DHCP_REQUEST
                    && meta.cause == Cause.SERVICE && owner == Owner.NOBODY
                    && meta.value[127:64] == 0xfe80000000000000) {
                // A DHCPv6 client has only its link-local address to ask from.
            } else {
                if (meta.mode == Mode.MULTI_HOST) {
                    room = true;
                } else if (meta.mode == Mode.OPEN && hdr.ipv6.isValid()) {
                    scan_ipv6_locks();
                } else if (meta.mode == Mode.OPEN) {
                    read_ipv4_lock();
                }

                if (!held && !room && meta.kind == Kind.ARP) {
                    DENY(ARP_SPOOF)
                } else if (!held && !room && (meta.mode == Mode.SECURE || !hdr.ipv6.isValid())) {
                    DENY(IP_SPOOF)
                } else if (owner == Owner.ELSEWHERE) {
                    DENY(IP_OWNED)
                } else if (meta.full == 1 || (!held && !room)) {
                    DENY(PORT_FULL)
                } else {
                    lock_it = meta.mode == Mode.OPEN && !held;
                }
                meta.unconfirmed = true;
            }
        }
    }
}
