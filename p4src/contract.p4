// The numbers that the switch and the controller share. The build turns each `const` and `enum`
// of this file into Rust, so keep to one item a line.

const bit<9> CPU_PORT = 255;
// The port of an address that belongs to another switch, or to the network itself.
const bit<9> NOWHERE = 511;
const bit<32> PORTS = 256;
const bit<32> REASONS = 32;
const bit<32> IPV6_SLOTS = 16;

const bit<48> CONTROLLER_MAC = 0x025345434150;
// The controller's ARP probes come from this prefix. The rest of the address is a nonce.
const bit<24> PROBE_OUI = 0x025345;
// The first 20 bits of every switch's own MAC. No host can have such an address.
const bit<20> SWITCH_PREFIX = 0x0e534;
// A locally administered company ID, which marks our TLV in LLDP.
const bit<24> SECAP_OUI = 0x0a5345;
const bit<16> SLDP_TYPE = 0xabcd;
// The EtherType of the controller's loop probes: IEEE 802's second one for local use.
const bit<16> LOOP_TYPE = 0x88b6;

const bit<16> FLOOD_GROUP = 1;
// The instance of a flooded copy that is bound for an untrusted edge port.
const bit<16> EDGE_COPY = 1;
const bit<32> REPORT_SESSION = 1;
// After a drop is reported, others of its port and reason are only counted for this long.
const bit<48> REPORT_HOLD_OFF_US = 2000000;
// The bytes of a frame that a report carries, unless the controller needs more than the headers.
const bit<32> REPORT_HEADERS = 128;
// The bytes of reports that may be unread, and what each report counts for beyond its frame.
const bit<64> REPORT_WINDOW = 32768;
const bit<64> REPORT_OVERHEAD = 96;
// An op, with the bytes of reports that the controller has read; and the cause of its answer,
// with the bytes that the switch has sent. See `report_window.p4`.
const bit<8> CREDIT = 128;

enum bit<8> Mode {
    OPEN = 0,
    SECURE = 1,
    MULTI_HOST = 2
}

// Why a frame was dropped.
enum bit<8> Reason {
    NONE = 0,
    UNCONFIGURED = 1,
    BLOCKED = 2,
    VETTING = 3,
    RATE_LIMIT = 4,
    MALFORMED = 5,
    ENCAPSULATION = 6,
    RESERVED_DESTINATION = 7,
    MAC_INVALID = 8,
    MAC_SPOOF = 9,
    MAC_OWNED = 10,
    IP_INVALID = 11,
    IP_SPOOF = 12,
    IP_OWNED = 13,
    UNBOUND = 14,
    PORT_FULL = 15,
    ARP_SENDER = 16,
    ARP_SPOOF = 17,
    ND_LINK_LAYER = 18,
    ND_HIDDEN = 19,
    ROGUE_ROUTER = 20,
    ROGUE_DHCP = 21,
    DHCP_CLIENT = 22,
    LLDP_CHASSIS = 23,
    LLDP_HOST_PORT = 24,
    LLDP_TOKEN = 25,
    SLDP_TOKEN = 26
}

// More reasons, which the enum above cannot gain without breaking programs that match on it.
const bit<8> REASON_STORM = 27;
const bit<8> REASON_BPDU = 28;
const bit<8> REASON_VLAN = 29;
const bit<8> REASON_UNAUTHENTICATED = 30;
// Added to the reason in a report, for a frame that a port in monitor mode has let pass.
const bit<8> LET_PASS = 128;

// The bits of a port's gate: the network has VLANs; the port's hosts must authenticate.
const bit<8> GATE_VLANS = 1;
const bit<8> GATE_AUTH = 2;

// What a packet-out asks for.
enum bit<8> Op {
    NONE = 0,
    // Send the frame from `port`.
    SEND = 1,
    // Write some registers of `port`, and return them all.
    REGISTERS = 2,
    // Send the frame from `port`, and start its round-trip clock.
    CHALLENGE = 3,
    // Send the frame from each edge port that has never had a host.
    FLOOD_FRESH = 4
}

// More ops. Send a discovery frame, with the time that it leaves in the first 6 bytes of its proof.
const bit<8> OP_STAMP = 64;
// As Op.CHALLENGE, and arm the port with the two tokens that stand at the start of the proof.
const bit<8> OP_CHALLENGE_AND_ARM = 65;

// Why a packet-in was sent, and what its `detail`, `mac` and `value` then hold.
enum bit<8> Cause {
    NONE = 0,
    // The answer to Op.REGISTERS: `value` is the microseconds that the switch took.
    REGISTERS = 1,
    // The start of a dropped frame: the reason, the source MAC, the IP address checked.
    DROP = 2,
    // A copy of a frame admitted with an unconfirmed address: the source MAC, the IP address.
    LEARN = 3,
    // DHCP, ARP for its server, or EAPOL: 1 if it is also a LEARN, the source MAC, the IP address.
    SERVICE = 4,
    // An answer to the controller's question whether a host is still there; or a loop probe.
    PROBE_ANSWER = 5,
    // Discovery in our format: the Variance, its round, and S*sum(x^2) - sum(x)^2. While that is
    // pending, `value` is the count of intervals so far, and the last one in its low 48 bits.
    DISCOVERY = 6,
    // The answer to a challenge: `value` is the round trip in microseconds, and `mac` how many
    // the answer then waited in this switch.
    ROUND_TRIP = 7,
    // LLDP from some other device.
    NEIGHBOUR = 8,
    // A probe that was to arrive once: 1, its destination, and the switch's clock in microseconds.
    LINK_PROBE = 9,
    // The start of a probe that goes to and fro: its arrivals so far, and the rest as above.
    BOUNCE = 10,
    // The start of a flood that came by a link from an unknown source: the source MAC.
    STRANGER = 11
}

enum bit<8> Variance {
    PENDING = 0,
    PASS = 1,
    FAIL = 2
}

// The subtype of our TLV.
enum bit<8> Message {
    HELLO = 1,
    CHALLENGE = 2,
    ANSWER = 3
}
