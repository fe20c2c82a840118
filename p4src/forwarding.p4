// Layer 2: shortest paths for known destinations, a spanning tree for the rest.

control Route(in headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    // Never back where it came from; NOWHERE is also the port that drops.
    @name(".forward")
    action forward(port_t port) {
        std.egress_spec = port == std.ingress_port ? NOWHERE : port;
    }

    @name(".no_route")
    action no_route() {
        meta.departure = Departure.FLOOD_SEEN;
    }

    @name(".route")
    table route {
        key = {
            hdr.ethernet.dst: exact @name("mac") @format(MAC_ADDRESS);
            meta.vlan: lpm @name("vlan");
        }
        actions = { forward; @defaultonly no_route; }
        const default_action = no_route();
        size = 65536;
    }

    apply {
        route.apply();
    }
}

// A port that has never had a host may be a new cable, and the switch at its far end would lock to
// any source that it does not know. So only announced sources are flooded there.
control Flood(in headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    // Sources that count as announced, though no port owns them: those that monitor mode lets pass.
    @name(".announced")
    table announced {
        key = {
            hdr.ethernet.src: exact @name("mac") @format(MAC_ADDRESS);
            meta.vlan: lpm @name("vlan");
        }
        actions = { NoAction; }
        const default_action = NoAction();
        size = 65536;
    }

    // Broadcasts, multicasts and frames for unknown destinations, as they enter the network.
    @name(".storm_meter")
    meter(PORTS, MeterType.packets) storm_meter;

    bit<2> colour;

    apply {
        // A probe's destination has no route, so routed frames never pay for this.
        if (ON_LINK) {
            LinkProbe.apply(hdr, meta, std);
        } else {
            storm_meter.execute_meter((bit<32>)std.ingress_port, colour);
            if (colour == V1MODEL_METER_COLOR_RED) {
                meta.cleared = false;
                meta.reason = (Reason)REASON_STORM;
                meta.port = std.ingress_port;
                meta.mac = hdr.ethernet.src;
            }
        }
        if (meta.cleared) {
            if (meta.announced || announced.apply().hit) {
                meta.departure = Departure.FLOOD_ALL;
            } else {
                meta.departure = Departure.FLOOD_SEEN;
                if (ON_LINK) {
                    ReportStranger.apply(hdr, meta, std);
                }
            }
            // Both ends must hold a link to be on the tree, so a half-made change cannot loop.
            if (meta.role != Role.SPARE_LINK) {
                std.mcast_grp = FLOOD_GROUP;
            }
        }
    }
}

control FloodFilter(in meta_t meta, inout standard_metadata_t std) {
    bit<8> seen = 1;

    apply {
        if (std.egress_rid == EDGE_COPY && meta.departure != Departure.FLOOD_ALL) {
            host_seen.read(seen, (bit<32>)std.egress_port);
        }
        if (std.egress_port == std.ingress_port
                || (meta.departure == Departure.FLOOD_SEEN && seen == 0)
                || (meta.departure == Departure.FLOOD_FRESH && seen != 0)) {
            mark_to_drop(std);
        }
    }
}
