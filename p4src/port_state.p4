// What the controller has decided about the ingress port. No frame can change it.

control PortRole(in headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    // `mac` and `ipv4` repeat the port's locks once they are `confirmed`, which spares the
    // bound host's plain IPv4 every register read.
    @name(".edge")
    action edge(bit<1> confirmed, @format(MAC_ADDRESS) mac_t mac,
                @format(IPV4_ADDRESS) bit<32> ipv4) {
        meta.role = Role.EDGE;
        meta.cleared = confirmed == 1 && meta.kind == Kind.IPV4 && hdr.ethernet.src == mac
            && hdr.ipv4.src == ipv4;
    }

    // The peer is kept for a controller that takes over with no store of its own.
    @name(".link") @noWarn("unused")
    action link(bit<1> off_tree, @format(MAC_ADDRESS) mac_t peer_chassis, port_t peer_port) {
        meta.role = off_tree == 1 ? Role.SPARE_LINK : Role.LINK;
        meta.cleared = hdr.ethernet.isValid() && (bit<8>)meta.kind < (bit<8>)Kind.LLDP;
    }

    // An edge port whose host is confirmed in the VLAN of its untagged frames.
    @name(".confirmed_in_vlan")
    action confirmed_in_vlan(vlan_t vlan, @format(MAC_ADDRESS) mac_t mac,
                             @format(IPV4_ADDRESS) bit<32> ipv4) {
        meta.role = Role.EDGE;
        meta.cleared = hdr.ethernet.type == 0x0800 && meta.kind == Kind.IPV4
            && hdr.ethernet.src == mac && hdr.ipv4.src == ipv4;
        meta.vlan = meta.cleared ? vlan : 0;
        meta.departure = Departure.IN_VLAN;
    }

    // A link in a network with VLANs, where it carries every frame tagged.
    @name(".tagged_link") @noWarn("unused")
    action tagged_link(bit<1> off_tree, @format(MAC_ADDRESS) mac_t peer_chassis,
                       port_t peer_port) {
        meta.role = off_tree == 1 ? Role.SPARE_LINK : Role.LINK;
        meta.vlan = hdr.vlan.isValid() ? (vlan_t)hdr.vlan.id : 0;
        meta.cleared = meta.vlan != 0 && (bit<8>)meta.kind < (bit<8>)Kind.LLDP;
        meta.departure = Departure.IN_VLAN;
    }

    action close(Role role) {
        meta.role = role;
        meta.cleared = false;
    }

    @name(".vetting")
    action vetting() {
        close(Role.VETTING);
    }

    @name(".blocked")
    action blocked() {
        close(Role.BLOCKED);
    }

    // Closed for a loop. A controller that takes over keeps a block, but not this.
    @name(".looped")
    action looped() {
        close(Role.BLOCKED);
    }

    @name(".unconfigured")
    action unconfigured() {
        close(Role.UNCONFIGURED);
    }

    @name(".port_role")
    table port_role {
        key = { std.ingress_port: exact @name("port"); }
        actions = {
            edge; confirmed_in_vlan; link; tagged_link; vetting; blocked; looped;
            @defaultonly unconfigured;
        }
        const default_action = unconfigured();
        size = PORTS;
    }

    apply {
        port_role.apply();
    }
}

control PortPolicy(in headers_t hdr, inout meta_t meta, in standard_metadata_t std) {
    // Bit n of `enforced` turns on the check whose Reason is n.
    @name(".policy")
    action policy(bit<8> mode, bit<32> enforced, bit<1> trust_dhcp, bit<1> trust_router,
                  bit<1> full, @format(IPV4_ADDRESS) bit<32> dhcp_server) {
        meta.policy = mode ++ enforced ++ full ++ trust_dhcp ++ trust_router ++ dhcp_server;
        meta.gate = 0;
    }

    // With VLANs or authentication, the rest of the policy comes from `admission.p4`.
    @name(".gated_policy")
    action gated_policy(bit<8> mode, bit<32> enforced, bit<1> full, bit<8> gate) {
        policy(mode, enforced, 0, 0, full, 0);
        meta.gate = gate;
    }

    @name(".no_policy")
    action no_policy() {
        policy(0, 0, 0, 0, 0, 0);
        meta.role = Role.UNCONFIGURED;
    }

    @name(".port_policy")
    table port_policy {
        key = { std.ingress_port: exact @name("port"); }
        actions = { policy; gated_policy; @defaultonly no_policy; }
        const default_action = no_policy();
        size = PORTS;
    }

    apply {
        meta.port = std.ingress_port;
        port_policy.apply();
        if (meta.role == Role.UNCONFIGURED) {
            meta.reason = Reason.UNCONFIGURED;
        } else if (meta.role == Role.BLOCKED) {
            meta.reason = Reason.BLOCKED;
        } else if (!hdr.ethernet.isValid()) {
            meta.reason = Reason.MALFORMED;
        } else if (meta.role == Role.VETTING && meta.kind != Kind.LLDP) {
            meta.reason = Reason.VETTING;
        } else {
            meta.reason = Reason.NONE;
        }
    }
}

control UnpackPolicy(inout meta_t meta) {
    apply {
        meta.mode = (Mode)meta.policy[74:67];
        meta.enforced = meta.policy[66:35];
        meta.full = meta.policy[34:34];
        meta.trust_dhcp = meta.policy[33:33];
        meta.trust_router = meta.policy[32:32];
        meta.dhcp_server = meta.policy[31:0];
    }
}
