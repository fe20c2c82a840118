// The source MAC: one lock a port, and never an address that is owned elsewhere.

control MacGuard(inout meta_t meta, in Owner owner, inout bool lock_it) {
    mac_t locked = 0;

    // MACs that move freely between ports: a virtual router's, and those of a group's hosts.
    @name(".shared_mac")
    table shared_mac {
        key = {
            meta.seat: exact @name("port");
            meta.mac: exact @name("mac") @format(MAC_ADDRESS);
        }
        actions = { NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

    apply {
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
