// The round-trip bound. A relay can smooth its timing, but cannot remove its delay.
//
// The far switch answers one challenge, once, with a token that nobody else knows. The near
// switch times that on its own clock, and the controller checks the token. Each token lets one
// frame through, so this path needs no meter.
//
// The answer also says how long the far switch held the challenge, so that its queue is no part
// of the measurement. The two halves of the token are a one-time key that signs that figure.

control RoundTrip(inout lldp_t lldp, inout meta_t meta, inout standard_metadata_t std) {
    bit<32> port = (bit<32>)meta.port;
    bit<64> expected;
    bit<48> sent;

    // Only `token` is read here. The rest is kept for a controller that takes over with no store.
    @name(".answer_with") @noWarn("unused")
    action answer_with(bit<64> token, bit<128> secret, bit<8> profile, bit<32> passed,
                       bit<32> round_trip) {
        lldp.proof = token;
        lldp.message = (bit<8>)Message.ANSWER;
        std.egress_spec = meta.port;
    }

    // A verified link's port always answers one challenge. So the controller can tell that this
    // switch is still at the end of the cable, even when it cannot reach the switch.
    @name(".standing_challenge")
    table standing_challenge {
        key = {
            meta.port: exact @name("port");
            lldp.nonce: exact @name("challenge");
        }
        actions = { answer_with; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 2 * PORTS;
    }

    apply {
        if (lldp.message == (bit<8>)Message.CHALLENGE) {
            rtt_challenge.read(expected, port);
        } else {
            rtt_pending.read(expected, port);
        }
        if (expected == 0 || lldp.nonce != expected) {
            if (lldp.message != (bit<8>)Message.CHALLENGE) {
                meta.reason = Reason.LLDP_TOKEN;
            } else if (standing_challenge.apply().miss) {
                meta.reason = Reason.LLDP_TOKEN;
            }
        } else if (lldp.message == (bit<8>)Message.CHALLENGE) {
            rtt_challenge.write(port, 0);
            rtt_answer.read(lldp.proof, port);
            rtt_answer.write(port, 0);
            lldp.message = (bit<8>)Message.ANSWER;
            meta.departure = Departure.ANSWER;
            std.egress_spec = meta.port;
        } else {
            rtt_pending.write(port, 0);
            rtt_sent.read(sent, port);
            meta.cause = Cause.ROUND_TRIP;
            meta.value = (bit<128>)(std.ingress_global_timestamp - sent);
        }
    }
}
