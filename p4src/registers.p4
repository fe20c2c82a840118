// The state that a switch keeps for each port. Zero always means empty.
// IDs up to 32 are carried by the register channel, in this order; see `registers_t`.

@id(1) register<mac_t>(PORTS) mac_lock;
@id(2) register<bit<32>>(PORTS) ipv4_lock;
@id(3) register<ip_t>(PORTS * IPV6_SLOTS) ipv6_lock;
// A host's frame has been admitted here, so this is no link.
@id(4) register<bit<8>>(PORTS) host_seen;

// Interval variance: the round being measured, the last frame, and three running totals.
@id(5) register<bit<32>>(PORTS) vet_round;
@id(6) register<bit<32>>(PORTS) vet_sequence;
@id(7) register<bit<48>>(PORTS) vet_time;
@id(8) register<bit<16>>(PORTS) vet_count;
@id(9) register<bit<64>>(PORTS) vet_sum;
@id(10) register<bit<128>>(PORTS) vet_squares;
@id(11) register<bit<8>>(PORTS) vet_verdict;

// Round trip, far end: the one challenge that it will answer, and with what.
@id(12) register<bit<64>>(PORTS) rtt_challenge;
@id(13) register<bit<64>>(PORTS) rtt_answer;
// Round trip, near end: the challenge in flight, and when it left.
@id(14) register<bit<64>>(PORTS) rtt_pending;
@id(15) register<bit<48>>(PORTS) rtt_sent;

// Link probes: the destination that marks one, the arrivals to report, and the arrivals so far.
@id(16) register<mac_t>(PORTS) probe_mac;
@id(17) register<bit<8>>(PORTS) probe_limit;
@id(18) register<bit<8>>(PORTS) probe_count;

// When each port may next report each reason.
@id(33) register<bit<48>>(PORTS * REASONS) quiet_until;
// When each link port may next report an unknown source.
@id(34) register<bit<48>>(PORTS) stranger_quiet_until;

// From ID 64 on, the controller has no name for a register.
// The bytes of reports sent, the count at which they stop, and the count at each port's last.
@id(64) register<bit<64>>(1) reports_sent;
@id(65) register<bit<64>>(1) reports_limit;
@id(66) register<bit<64>>(PORTS) last_report;
// When monitor mode may next report the addresses that hash to each cell.
@id(67) register<bit<48>>(4096) witness_quiet_until;
// Interval variance: the round, the frames so far of its present group, and their least delay.
@id(68) register<bit<88>>(PORTS) vet_group;
