// The interval-variance check (SECAP, section 3.2), in constant memory and with no division.
//
// For S intervals x, S*sum(x^2) - sum(x)^2 is S^2 times their variance. An interval is below
// 2^48 and S below 2^16, so 128 bits hold every term exactly.
//
// Most of an interval's variance is the sender's. With `measure_jitter`, x is the interval between
// arrivals less that between the sender's stamps: the link's own jitter, with no common clock.

// Load only adds delay, so the fastest of several frames shows the link and not the switches'
// queues. At a group's last frame, `delay` becomes that of its fastest.
control FastestOfGroup(in bit<32> port, in bit<32> round, in bit<8> size, inout bit<48> delay,
                       out bool is_last) {
    bit<88> group;
    bit<8> frames;

    apply {
        vet_group.read(group, port);
        frames = group[87:56] == round ? group[55:48] : 0;
        // The clocks wrap, so the sign of the difference says which is less.
        if (frames != 0 && (group[47:0] - delay)[47:47] == 1) {
            delay = group[47:0];
        }
        frames = frames + 1;
        is_last = frames >= size;
        if (is_last) {
            frames = 0;
        }
        vet_group.write(port, round ++ frames ++ delay);
    }
}

control IntervalVariance(in bit<32> sequence, in bit<48> stamp, inout meta_t meta,
                         in standard_metadata_t std) {
    bit<32> port = (bit<32>)meta.port;
    bit<32> round = 0;
    bit<16> samples = 0;
    bit<128> low = 0;
    bit<128> high = 0;
    // Zero under the paper's rule.
    bit<48> cap = 0;
    bit<8> group = 1;

    bool counts;
    bit<32> last;
    bit<48> time;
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

    // Each `frames` frames give one value. Jitter beyond `most` microseconds, either way, counts as
    // that much.
    @name(".measure_jitter")
    action measure_jitter(bit<32> new_round, bit<16> intervals, bit<128> at_least,
                          bit<128> at_most, bit<32> most, bit<8> frames) {
        measure(new_round, intervals, at_least, at_most);
        cap = (bit<48>)most;
        group = frames;
    }

    @name(".variance_rule")
    table variance_rule {
        key = { meta.port: exact @name("port"); }
        actions = { measure; measure_jitter; @defaultonly NoAction; }
        const default_action = NoAction();
        size = PORTS;
    }

    apply {
        time = std.ingress_global_timestamp;
        counts = variance_rule.apply().hit;
        if (counts) {
            meta.mac = (mac_t)round;
            meta.value = 0;
            if (cap != 0) {
                // The controller may raise the count during a round, so a report names both.
                meta.mac = samples ++ round;
                time = time - stamp;
                FastestOfGroup.apply(port, round, group, time, counts);
            }
        }
        if (counts) {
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
                // Jitter does not depend on the gap.
                if (count < samples && (sequence == last + 1 || sequence == 0 || cap != 0)) {
                    vet_time.read(interval, port);
                    interval = time - interval;
                    count = count + 1;
                    meta.value = (bit<128>)(count ++ interval);
                    if (cap != 0) {
                        // Adding the cap changes no variance, and leaves nothing negative.
                        interval = interval + cap;
                        if (interval[47:47] == 1) {
                            interval = 0;
                        } else if (interval > cap + cap) {
                            interval = cap + cap;
                        }
                    }
                    sum = sum + (bit<64>)interval;
                    squares = squares + (bit<128>)interval * (bit<128>)interval;
                }
            }
            if (count >= samples) {
                meta.value = (bit<128>)count * squares - (bit<128>)sum * (bit<128>)sum;
                if (meta.value >= low && meta.value <= high) {
                    meta.detail = (bit<8>)Variance.PASS;
                } else {
                    meta.detail = (bit<8>)Variance.FAIL;
                }
            }
            vet_sequence.write(port, sequence);
            vet_time.write(port, time);
            vet_count.write(port, count);
            vet_sum.write(port, sum);
            vet_squares.write(port, squares);
            vet_verdict.write(port, meta.detail);
        }
    }
}
