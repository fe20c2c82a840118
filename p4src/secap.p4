// SECAP: what a switch does with a frame. This file only orders the stages.

#include <core.p4>
#include <v1model.p4>

#include "contract.p4"
#include "headers.p4"
#include "registers.p4"
#include "parser.p4"
#include "controller_io.p4"
#include "port_state.p4"
#include "link_discovery.p4"
#include "link_probe.p4"
#include "source_guard.p4"
#include "verdict.p4"
#include "forwarding.p4"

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
            if (meta.kind == Kind.LOOP_PROBE) {
                LoopProbe.apply(meta);
            } else if (meta.reason == Reason.VETTING) {
                LinkProbe.apply(hdr, meta, std);
            } else if (meta.reason == Reason.NONE) {
                if (meta.kind == Kind.LLDP) {
                    LinkDiscovery.apply(hdr, meta, std);
                } else {
                    SourceGuard.apply(hdr, meta, std);
                }
            }
        }
        if (meta.cleared) {
            Forwarding.apply(hdr, meta, std);
        }
        if (!meta.cleared || meta.reason != Reason.NONE) {
            Verdict.apply(meta, std);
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
