// Who holds a frame's addresses. The controller keeps these tables alike on every switch.

control Ownership(in meta_t meta, in mac_t source, inout Owner mac_owner, inout Owner ip_owner) {
    @name(".mac_at")
    action mac_at(port_t port) {
        mac_owner = port == meta.port ? Owner.HERE : Owner.ELSEWHERE;
    }

    @name(".owned_mac")
    table owned_mac {
        key = { source: exact @name("mac") @format(MAC_ADDRESS); }
        actions = { mac_at; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

    // The host's MAC is kept for a controller that takes over with no store of its own.
    @name(".ip_at") @noWarn("unused")
    action ip_at(port_t port, @format(MAC_ADDRESS) mac_t mac) {
        ip_owner = port == meta.port ? Owner.HERE : Owner.ELSEWHERE;
    }

    @name(".owned_ip")
    table owned_ip {
        key = { meta.value: exact @name("ip") @format(IPV6_ADDRESS); }
        actions = { ip_at; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 262144;
    }

    apply {
        owned_mac.apply();
        if (meta.value != 0) {
            owned_ip.apply();
        }
    }
}
