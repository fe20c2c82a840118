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
        actions = { edge; link; vetting; blocked; looped; @defaultonly unconfigured; }
        const default_action = unconfigured();
        size = PORTS;
    }

    apply {
        port_role.apply();
    }
}

control PortPolicy(in headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    // Bit n of `enforced` turns on the check whose Reason is n.
    @name(".policy")
    action policy(bit<8> mode, bit<32> enforced, bit<1> trust_dhcp, bit<1> trust_router,
                  bit<1> full, @format(IPV4_ADDRESS) bit<32> dhcp_server) {
        meta.mode = (Mode)mode;
        meta.enforced = enforced;
        meta.trust_dhcp = trust_dhcp;
        meta.trust_router = trust_router;
        meta.full = full;
        meta.dhcp_server = dhcp_server;
    }

    @name(".no_policy")
    action no_policy() {
        policy(0, 0, 0, 0, 0, 0);
        meta.role = Role.UNCONFIGURED;
    }

    @name(".port_policy")
    table port_policy {
        key = { std.ingress_port: exact @name("port"); }
        actions = { policy; @defaultonly no_policy; }
        const default_action = no_policy();
        size = PORTS;
    }

    apply {
        mark_to_drop(std);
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
