// The source MAC: one lock a port, and never an address that is owned elsewhere.

control MacGuard(inout meta_t meta, inout bool lock_it) {
    Owner owner = Owner.NOBODY;
    mac_t locked = 0;

    @name(".mac_at")
    action mac_at(port_t port) {
        owner = port == meta.port ? Owner.HERE : Owner.ELSEWHERE;
    }

    @name(".owned_mac")
    table owned_mac {
        key = { meta.mac: exact @name("mac") @format(MAC_ADDRESS); }
        actions = { mac_at; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

    // Virtual routers' addresses, which move between the ports that share them.
    @name(".shared_mac")
    table shared_mac {
        key = {
            meta.port: exact @name("port");
            meta.mac: exact @name("mac") @format(MAC_ADDRESS);
        }
        actions = { NoAction; }
        const default_action = NoAction();
        size = 1024;
    }

    apply {
        owned_mac.apply();
        if (owner != Owner.HERE) {
            if (meta.mode != Mode.MULTI_HOST) {
                mac_lock.read(locked, (bit<32>)meta.port);
            }
            if (shared_mac.apply().hit) {
                // Reported below, so that forwarding follows it here.
            } else if (locked != 0 && locked != meta.mac) {
                DENY(MAC_SPOOF)
            } else if (owner == Owner.ELSEWHERE) {
                DENY(MAC_OWNED)
            } else if (meta.full == 1) {
                DENY(PORT_FULL)
            } else if (meta.mode == Mode.SECURE) {
                if (locked == 0 && meta.kind != Kind.DHCP_REQUEST) {
                    DENY(UNBOUND)
                }
            } else {
                lock_it = meta.mode == Mode.OPEN && locked == 0;
            }

            if (meta.starting || (meta.mode == Mode.SECURE && meta.kind == Kind.DHCP_REQUEST)) {
                // Nothing is learned, so only the meter limits what made-up sources can send.
                meta.metered = locked != meta.mac;
            } else {
                meta.unconfirmed = true;
            }
        }
    }
}
