// The interval-variance check (SECAP, section 3.2), in constant memory and with no division.
//
// For S intervals x, S*sum(x^2) - sum(x)^2 is S^2 times their variance. An interval is below
// 2^48 and S below 2^16, so 128 bits hold every term exactly.

control IntervalVariance(in bit<32> sequence, inout meta_t meta, in standard_metadata_t std) {
    bit<32> port = (bit<32>)meta.port;
    bit<32> round = 0;
    bit<16> samples = 0;
    bit<128> low = 0;
    bit<128> high = 0;

    bit<32> last;
    bit<48> interval;
    bit<16> count;
    bit<64> sum;
    bit<128> squares;

    // A new `new_round` starts the measurement afresh.
    @name(".measure")
    action measure(bit<32> new_round, bit<16> intervals, bit<128> at_least, bit<128> at_most) {
        round = new_round;
        samples = intervals;
        low = at_least;
        high = at_most;
    }

    @name(".variance_rule")
    table variance_rule {
        key = { meta.port: exact @name("port"); }
        actions = { measure; @defaultonly NoAction; }
        const default_action = NoAction();
        size = PORTS;
    }

    apply {
        if (variance_rule.apply().hit) {
            vet_round.read(last, port);
            if (last != round) {
                vet_round.write(port, round);
                count = 0;
                sum = 0;
                squares = 0;
            } else {
                vet_count.read(count, port);
                vet_sum.read(sum, port);
                vet_squares.read(squares, port);
                vet_sequence.read(last, port);
                // The gap left by a lost frame is no interval. SLDP has no sequence to show one.
                if (count < samples && (sequence == last + 1 || sequence == 0)) {
                    vet_time.read(interval, port);
                    interval = std.ingress_global_timestamp - interval;
                    count = count + 1;
                    sum = sum + (bit<64>)interval;
                    squares = squares + (bit<128>)interval * (bit<128>)interval;
                }
            }
            meta.mac = (mac_t)round;
            if (count >= samples) {
                meta.value = (bit<128>)count * squares - (bit<128>)sum * (bit<128>)sum;
                if (meta.value >= low && meta.value <= high) {
                    meta.detail = (bit<8>)Variance.PASS;
                } else {
                    meta.detail = (bit<8>)Variance.FAIL;
                }
            }
            vet_sequence.write(port, sequence);
            vet_time.write(port, std.ingress_global_timestamp);
            vet_count.write(port, count);
            vet_sum.write(port, sum);
            vet_squares.write(port, squares);
            vet_verdict.write(port, meta.detail);
        }
    }
}
