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
        meta.role = Role.LINK;
        meta.off_tree = off_tree;
        meta.cleared = hdr.ethernet.isValid() && meta.kind != Kind.LLDP;
    }

    @name(".vetting")
    action vetting() {
        meta.role = Role.VETTING;
        meta.cleared = false;
    }

    action close(Reason reason) {
        meta.role = Role.CLOSED;
        meta.cleared = false;
        meta.reason = reason;
    }

    @name(".blocked")
    action blocked() {
        close(Reason.BLOCKED);
    }

    @name(".unconfigured")
    action unconfigured() {
        close(Reason.UNCONFIGURED);
    }

    @name(".port_role")
    table port_role {
        key = { std.ingress_port: exact @name("port"); }
        actions = { edge; link; vetting; blocked; @defaultonly unconfigured; }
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
        meta.reason = Reason.UNCONFIGURED;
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
        if (meta.reason == Reason.NONE) {
            if (!hdr.ethernet.isValid()) {
                meta.reason = Reason.MALFORMED;
            } else if (meta.role == Role.VETTING && meta.kind != Kind.LLDP) {
                meta.reason = Reason.VETTING;
            }
        }
    }
}
