// Headers and metadata. Fields that no check reads are merged: BMv2 pays for each one.

typedef bit<9> port_t;
typedef bit<48> mac_t;
// Zero where no VLAN is configured. A table row that leaves its VLAN out holds in all of them.
typedef bit<16> vlan_t;
// IPv4 addresses are mapped into ::ffff:0:0/96, so that one table holds both families.
typedef bit<128> ip_t;

#define MAPPED(ipv4) (96w0xffff ++ (ipv4))
#define EACH_IPV6_SLOT(step) \
    step(0) step(1) step(2) step(3) step(4) step(5) step(6) step(7) \
    step(8) step(9) step(10) step(11) step(12) step(13) step(14) step(15)

@controller_header("packet_out")
header packet_out_t {
    bit<8> op;
    // The frame's VLAN is in the upper half, here and in a packet-in.
    bit<32> port;
}

@controller_header("packet_in")
header packet_in_t {
    bit<8> cause;
    bit<32> port;
    bit<8> detail;
    bit<48> mac;
    bit<128> value;
}

// Every register of one port, in the order of their IDs. Bit n of `writes` selects the nth.
#define IPV6_FIELD(n) ip_t ipv6_lock##n;
header registers_t {
    bit<32> sequence;
    bit<32> writes;
    mac_t mac_lock;
    bit<32> ipv4_lock;
    EACH_IPV6_SLOT(IPV6_FIELD)
    bit<8> host_seen;
    bit<32> vet_round;
    bit<32> vet_sequence;
    bit<48> vet_time;
    bit<16> vet_count;
    bit<64> vet_sum;
    bit<128> vet_squares;
    bit<8> vet_verdict;
    bit<64> rtt_challenge;
    bit<64> rtt_answer;
    bit<64> rtt_pending;
    bit<48> rtt_sent;
    mac_t probe_mac;
    bit<8> probe_limit;
    bit<8> probe_count;
}

header ethernet_t {
    mac_t dst;
    mac_t src;
    bit<16> type;
}

const bit<16> VLAN_TYPE = 0x8100;
#define IS_TAG(type) \
    (type == VLAN_TYPE || type == 0x88a8 || type == 0x9100 || type == 0x9200 || type == 0x9300)

// The outer VLAN tag, with the type that follows it.
header tag_t {
    bit<4> priority;
    bit<12> id;
    bit<16> type;
}

// Up to three more.
header tags_t {
    varbit<96> bytes;
}

header arp_t {
    // Hardware type, protocol type and their two lengths.
    bit<48> format;
    bit<16> operation;
    mac_t sender_mac;
    bit<32> sender_ip;
    mac_t target_mac;
    bit<32> target_ip;
}

header ipv4_t {
    bit<16> version_ihl_tos;
    bit<16> length;
    bit<64> id_to_checksum;
    bit<32> src;
    bit<32> dst;
}

// A UDP header, and BOOTP as far as the client's hardware address.
header dhcp_t {
    bit<64> udp;
    bit<24> op_htype_hlen;
    bit<72> hops_xid_secs_flags;
    bit<32> client_ip;
    bit<64> your_and_server_ip;
    bit<32> relay_ip;
    mac_t client_mac;
}

header ipv6_t {
    bit<32> version_class_flow;
    bit<16> length;
    bit<8> next;
    bit<8> hop_limit;
    ip_t src;
    ip_t dst;
}

// IPv4's options, or one IPv6 extension header.
header extension_t {
    varbit<4096> bytes;
}

header nd_t {
    bit<64> icmp;
}

header nd_target_t {
    ip_t address;
}

header nd_option_t {
    bit<8> type;
    bit<8> length;
    mac_t value;
}

header lldp_chassis_t {
    // TLV type, length and subtype.
    bit<24> format;
    mac_t id;
}

// What follows the chassis ID in our own frames.
header lldp_t {
    bit<80> port_and_ttl;
    // TLV type, length and OUI.
    bit<40> format;
    bit<8> message;
    bit<32> sequence;
    bit<64> nonce;
    // The start of the HMAC in a HELLO, unless a stamp replaces it; the token in an ANSWER.
    bit<64> proof;
    bit<64> more_proof;
}

// BMv2 resets every one of these for each frame.
struct headers_t {
    // First, so that no other header can be sent ahead of it. Stratum parses a clone again as if
    // it came from the CPU port, and so finds a packet-out header in a host's bytes.
    packet_in_t packet_in;
    packet_out_t packet_out;
    registers_t registers;
    ethernet_t ethernet;
    tag_t vlan;
    tags_t tags;
    arp_t arp;
    ipv4_t ipv4;
    ipv6_t ipv6;
    extension_t extension0;
    extension_t extension1;
    extension_t extension2;
    dhcp_t dhcp;
    nd_t nd;
    nd_target_t nd_target;
    nd_option_t nd_option0;
    nd_option_t nd_option1;
    lldp_chassis_t lldp_chassis;
    lldp_t lldp;
}

// What the parser found. It names a checkable kind only once it has read all of it.
enum bit<8> Kind {
    MALFORMED = 0,
    ENCAPSULATED = 1,
    // No IP address inside.
    OTHER = 2,
    IPV4 = 3,
    IPV6 = 4,
    DHCP_REQUEST = 5,
    DHCP_REPLY = 6,
    // Router advertisements and redirects, of either family.
    FROM_ROUTER = 7,
    ROUTER_SOLICITATION = 8,
    // Or any IGMP.
    LISTENER_REPORT = 9,
    HIDDEN_ND = 10,
    // Or SLDP. This kind and those after it are looked at even on a link.
    LLDP = 11,
    LOOP_PROBE = 12,
    ARP = 13,
    NEIGHBOUR_SOLICITATION = 14,
    NEIGHBOUR_ADVERTISEMENT = 15
}

enum bit<3> Role {
    UNCONFIGURED = 0,
    BLOCKED = 1,
    EDGE = 2,
    VETTING = 3,
    LINK = 4,
    // A link that is not on the spanning tree.
    SPARE_LINK = 5
}

#define ON_LINK (meta.role == Role.LINK || meta.role == Role.SPARE_LINK)

// Who holds an address, as seen from the ingress port.
enum bit<2> Owner {
    NOBODY = 0,
    HERE = 1,
    ELSEWHERE = 2
}

// What egress has to do. Its width rounds the zeroed fields up to whole bytes.
enum bit<4> Departure {
    PLAIN = 0,
    // Discovery frames whose time of departure matters.
    CHALLENGE = 1,
    ANSWER = 2,
    STAMP = 3,
    // To every edge port, to those that have had a host, or to those that have not.
    FLOOD_ALL = 4,
    FLOOD_SEEN = 5,
    FLOOD_FRESH = 6,
    // To one port, which may need a tag put on or taken off.
    IN_VLAN = 7
}

const bit<8> REPORT_FIELDS = 1;

// BMv2 zeroes a field for every frame, unless each path writes it before reading it.
struct meta_t {
    Kind kind;
    // The frame may be forwarded.
    bool cleared;
    Reason reason;
    Departure departure;

    Role role;
    // The six fields that follow, until `Scrutiny` unpacks them. So BMv2 has only this one to zero.
    bit<75> policy;
    Mode mode;
    bit<32> enforced;
    bit<1> trust_dhcp;
    bit<1> trust_router;
    bit<1> full;
    bit<32> dhcp_server;
    bit<8> gate;

    // The VLAN and the port together: the key of what a port may do in one VLAN.
    bit<32> seat;
    Owner mac_owner;
    Owner ip_owner;
    // Every switch knows the source to be owned.
    bool announced;
    // The MAC that ARP or neighbour discovery tells its receivers to use; or SLDP's token.
    mac_t claimed;
    // The frame is of those that a host sends before it has an address.
    bool starting;
    // An address in it is admitted that the controller has not yet confirmed for this port.
    bool unconfirmed;
    // The frame may only pass within the port's meter.
    bool metered;

    // The packet-in header, if the frame or a copy goes to the controller.
    @field_list(REPORT_FIELDS) Cause cause;
    @field_list(REPORT_FIELDS) port_t port;
    @field_list(REPORT_FIELDS) vlan_t vlan;
    @field_list(REPORT_FIELDS) bit<8> detail;
    @field_list(REPORT_FIELDS) mac_t mac;
    @field_list(REPORT_FIELDS) bit<128> value;
}

// Where `policy` holds the checks that are on, and what depends on the VLAN.
#define POLICY_ENFORCES(number) (meta.policy[35 + number:35 + number] == 1)
#define VLAN_POLICY meta.policy[33:0]

#define ENFORCED(why) ((meta.enforced & (32w1 << (bit<8>)Reason.why)) != 0)

// Records the first reason to drop the frame, among those that the port's policy enforces.
#define DENY(why) if (meta.reason == Reason.NONE && ENFORCED(why)) { meta.reason = Reason.why; }

// Without the bit of Reason.NONE, the source checks count a frame and let it pass.
#define MONITORING (!ENFORCED(NONE))
