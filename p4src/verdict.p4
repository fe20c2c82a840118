// Counts drops and sends frames to the controller. A flood of violations costs the controller
// one short report for each port and reason, now and then.

// Reports a frame that monitor mode lets pass, or whose sender is yet to authenticate. The
// controller needs to see each such pair of addresses, so these are held off by a hash of the pair,
// and metered.
control Witness(inout meta_t meta, in standard_metadata_t std) {
    @name(".witness_meter")
    meter(PORTS, MeterType.packets) witness_meter;

    bit<12> cell;
    bit<48> quiet;
    bit<2> colour;

    apply {
        cell = meta.mac[11:0] * 61 + meta.value[11:0] * 251 + meta.value[23:12] * 17
            + (bit<12>)meta.port * 1021 + (bit<12>)(bit<8>)meta.kind * 509
            + meta.vlan[11:0] * 127;
        witness_quiet_until.read(quiet, (bit<32>)cell);
        quiet = quiet - std.ingress_global_timestamp;
        if (quiet == 0 || quiet > REPORT_HOLD_OFF_US) {
            witness_meter.execute_meter((bit<32>)meta.port, colour);
            if (colour != V1MODEL_METER_COLOR_RED) {
                witness_quiet_until.write((bit<32>)cell,
                                          std.ingress_global_timestamp + REPORT_HOLD_OFF_US);
                meta.cause = Cause.DROP;
                meta.detail = (bit<8>)meta.reason + (meta.cleared ? LET_PASS : 0);
                clone_preserving_field_list(CloneType.I2E, REPORT_SESSION, REPORT_FIELDS);
            }
        }
    }
}

control Verdict(inout meta_t meta, inout standard_metadata_t std) {
    @name(".drops")
    counter(PORTS * REASONS, CounterType.packets) drops;

    bit<32> index;
    bit<48> quiet;

    apply {
        if (meta.reason != Reason.NONE || meta.cause == Cause.NEIGHBOUR) {
            // Other devices' LLDP is held off like a drop, under Reason.NONE if it has no other.
            index = (bit<32>)meta.port * REASONS + (bit<32>)(bit<8>)meta.reason;
            if (meta.cleared || (bit<8>)meta.reason == REASON_UNAUTHENTICATED) {
                Witness.apply(meta, std);
            } else if (meta.port < CPU_PORT) {
                if (meta.cause != Cause.NEIGHBOUR) {
                    meta.cause = Cause.DROP;
                    meta.detail = (bit<8>)meta.reason;
                }
                quiet_until.read(quiet, index);
                // Subtracting first keeps this right when the clock wraps.
                quiet = quiet - std.ingress_global_timestamp;
                if (quiet == 0 || quiet > REPORT_HOLD_OFF_US) {
                    quiet_until.write(index, std.ingress_global_timestamp + REPORT_HOLD_OFF_US);
                    std.egress_spec = CPU_PORT;
                } else if (meta.reason == Reason.NONE) {
                    meta.reason = Reason.RATE_LIMIT;
                    index = index + (bit<32>)(bit<8>)Reason.RATE_LIMIT;
                }
            }
            if (meta.reason != Reason.NONE && meta.port < CPU_PORT) {
                drops.count(index);
            }
        } else if (meta.cause != Cause.NONE && meta.cause != Cause.BOUNCE) {
            std.egress_spec = CPU_PORT;
        }
    }
}
