// SECAP: what a switch does with a frame. This file only orders the stages.

#include <core.p4>
#include <v1model.p4>

#include "contract.p4"
#include "headers.p4"
#include "registers.p4"
#include "parser.p4"
#include "controller_io.p4"
#include "port_state.p4"
#include "admission.p4"
#include "link_discovery.p4"
#include "link_probe.p4"
#include "source_guard.p4"
#include "verdict.p4"
#include "forwarding.p4"

// A frame that is not yet cleared, or that has no route.
control Scrutiny(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    port_t route = std.egress_spec;
    bool is_routed = meta.departure != Departure.FLOOD_SEEN;
    bool has_source = meta.cleared;

    apply {
        mark_to_drop(std);
        meta.departure = Departure.PLAIN;
        meta.claimed = hdr.ethernet.src;
        meta.starting = false;
        UnpackPolicy.apply(meta);
        if (meta.cleared) {
            // Only its flood needs to know more.
        } else if (meta.kind == Kind.LOOP_PROBE) {
            LoopProbe.apply(meta);
        } else if (meta.reason == Reason.VETTING || (ON_LINK && meta.reason == WRONG_VLAN)) {
            LinkProbe.apply(hdr, meta, std);
        } else if (meta.reason == Reason.NONE && meta.cause == Cause.NONE) {
            if (meta.kind == Kind.LLDP) {
                meta.claimed = 0;
                LinkDiscovery.apply(hdr, meta, std);
            } else {
                Addresses.apply(hdr, meta);
                has_source = true;
            }
        }
        if (has_source) {
            Ownership.apply(meta, ON_LINK ? meta.claimed : hdr.ethernet.src);
            if (!meta.cleared) {
                SourceGuard.apply(hdr, meta, std);
            }
            if (meta.cleared && is_routed) {
                std.egress_spec = route;
                meta.departure = meta.vlan == 0 ? Departure.PLAIN : Departure.IN_VLAN;
            } else if (meta.cleared) {
                Flood.apply(hdr, meta, std);
            }
        }
        if (!meta.cleared || meta.reason != Reason.NONE) {
            Verdict.apply(meta, std);
        }
    }
}

control SecapIngress(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    apply {
        // Most of a link's frames and a confirmed host's plain IPv4 are cleared here.
        PortRole.apply(hdr, meta, std);
        if (!meta.cleared) {
            if (hdr.packet_out.isValid()) {
                FromController.apply(hdr, meta, std);
                exit;
            }
            PortPolicy.apply(hdr, meta, std);
            Admission.apply(hdr, meta);
        }
        Route.apply(hdr, meta, std);
        if (!meta.cleared || meta.departure == Departure.FLOOD_SEEN) {
            Scrutiny.apply(hdr, meta, std);
        }
    }
}

control SecapEgress(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port == CPU_PORT) {
            ToController.apply(hdr, meta, std);
        } else if (meta.departure != Departure.PLAIN) {
            if ((bit<4>)meta.departure <= (bit<4>)Departure.STAMP) {
                TimeDeparture.apply(hdr.lldp, meta, std);
            } else {
                FloodFilter.apply(meta, std);
                if (meta.vlan != 0) {
                    Tagging.apply(hdr, meta, std);
                }
            }
        }
    }
}

// No field under a checksum is ever rewritten.
control NoChecksum(inout headers_t hdr, inout meta_t meta) {
    apply {}
}

V1Switch(FrameParser(), NoChecksum(), SecapIngress(), SecapEgress(), NoChecksum(),
         FrameDeparser()) main;
