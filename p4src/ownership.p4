// Who holds a frame's addresses in its VLAN. The controller keeps these tables alike on every
// switch.

control Ownership(inout meta_t meta, in mac_t source) {
    @name(".mac_at")
    action mac_at(port_t port) {
        meta.mac_owner = port == meta.port ? Owner.HERE : Owner.ELSEWHERE;
    }

    // Every other switch has a row for this MAC too.
    @name(".announced_at")
    action announced_at(port_t port) {
        mac_at(port);
        meta.announced = true;
    }

    @name(".owned_mac")
    table owned_mac {
        key = {
            source: exact @name("mac") @format(MAC_ADDRESS);
            meta.vlan: lpm @name("vlan");
        }
        actions = { mac_at; announced_at; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

    // The host's MAC is kept for a controller that takes over with no store of its own.
    @name(".ip_at") @noWarn("unused")
    action ip_at(port_t port, @format(MAC_ADDRESS) mac_t mac) {
        meta.ip_owner = port == meta.port ? Owner.HERE : Owner.ELSEWHERE;
    }

    @name(".owned_ip")
    table owned_ip {
        key = {
            meta.value: exact @name("ip") @format(IPV6_ADDRESS);
            meta.vlan: lpm @name("vlan");
        }
        actions = { ip_at; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 262144;
    }

    apply {
        meta.mac_owner = source[47:28] == SWITCH_PREFIX ? Owner.ELSEWHERE : Owner.NOBODY;
        meta.ip_owner = Owner.NOBODY;
        meta.announced = false;
        owned_mac.apply();
        if (meta.value != 0) {
            owned_ip.apply();
        }
    }
}
