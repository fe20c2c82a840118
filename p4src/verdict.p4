// Counts drops and sends frames to the controller. A flood of violations costs the controller
// one short report for each port and reason, now and then.

control Verdict(inout meta_t meta, inout standard_metadata_t std) {
    @name(".drops")
    counter(PORTS * REASONS, CounterType.packets) drops;

    bit<32> index;
    bit<48> quiet;

    apply {
        if (meta.reason != Reason.NONE || meta.cause == Cause.NEIGHBOUR) {
            // Other devices' LLDP is held off like a drop, under Reason.NONE.
            index = (bit<32>)meta.port * REASONS + (bit<32>)(bit<8>)meta.reason;
            if (meta.reason != Reason.NONE) {
                meta.cause = Cause.DROP;
                meta.detail = (bit<8>)meta.reason;
            }
            if (meta.port < CPU_PORT) {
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
                if (meta.reason != Reason.NONE) {
                    drops.count(index);
                }
            }
        } else if (meta.cause != Cause.NONE && meta.cause != Cause.BOUNCE && !meta.cleared) {
            std.egress_spec = CPU_PORT;
        }
    }
}
