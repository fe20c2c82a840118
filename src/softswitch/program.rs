//! A pipeline as the engine runs it: flat code over numbered slots, with every name resolved.

use smallvec::SmallVec;

use crate::p4rt::v1::ForwardingPipelineConfig;

/// A power of two, so that masking a slot number can stand in for a bounds check.
pub const SLOTS: usize = 4096;
pub const MAX_PARAMETERS: usize = 64;
/// Where a table lookup leaves the action's parameters.
pub const FIRST_PARAMETER: usize = SLOTS - MAX_PARAMETERS;
pub const MAX_KEY_WORDS: usize = 4;
pub const DROP_PORT: u16 = 511;

/// Holds a field, a constant or an intermediate result, as up to 128 unsigned bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Slot(pub u16);

/// An index into [`Program::code`].
pub type Address = u32;

/// A table key, mask or parameter list. Most are short, and then need no pointer.
pub type Words = SmallVec<[u128; 3]>;

/// `dst = (a ∘ b) & mask`. p4c masks nearly every result, so the mask is part of the instruction.
#[derive(Debug, Clone, Copy)]
pub struct Alu {
    pub dst: Slot,
    pub a: Slot,
    pub b: Slot,
    pub mask: Slot,
}

/// Goes to `target` if `(a & mask) ∘ b`.
#[derive(Debug, Clone, Copy)]
pub struct Test {
    pub a: Slot,
    pub mask: Slot,
    pub b: Slot,
    pub target: Address,
}

#[derive(Debug, Clone, Copy)]
pub enum Op {
    Move { dst: Slot, src: Slot, mask: Slot },
    Add(Alu),
    Sub(Alu),
    Mul(Alu),
    And(Alu),
    Or(Alu),
    Xor(Alu),
    ShiftLeft(Alu),
    ShiftRight(Alu),
    SignedShiftRight(Alu),
    SignedMin(Alu),
    SignedMax(Alu),

    Jump(Address),
    JumpIfEqual(Test),
    JumpIfUnequal(Test),
    JumpIfLess(Test),
    JumpUnlessLess(Test),
    End,

    Extract { header: u16 },
    ExtractVariable { header: u16, bits: Slot },
    Lookahead { dst: Slot, offset: u16, width: u8 },
    Advance { bits: Slot },
    // Stands in every parser loop, and ends one that consumes nothing.
    Lap,
    Reject { error: Slot },

    AddHeader { header: u16 },
    RemoveHeader { header: u16 },
    // The header no longer equals the bytes that it was parsed from.
    Touch { header: u16 },
    CopyOrigin { dst: u16, src: u16 },

    // Loads the parameters of the matching action, and goes to its code.
    Lookup { table: u16 },
    RegisterRead { register: u16, index: Slot, dst: Slot, mask: Slot },
    RegisterWrite { register: u16, index: Slot, src: Slot },
    Count { counter: u16, index: Slot },
    Meter { meter: u16, index: Slot, dst: Slot, mask: Slot },
}

impl Op {
    pub fn target_mut(&mut self) -> Option<&mut Address> {
        match self {
            Self::Jump(target) => Some(target),
            Self::JumpIfEqual(test)
            | Self::JumpIfUnequal(test)
            | Self::JumpIfLess(test)
            | Self::JumpUnlessLess(test) => Some(&mut test.target),
            _ => None,
        }
    }
}

#[derive(Debug)]
pub struct Program {
    /// What it was compiled from, without the cookie.
    pub source: ForwardingPipelineConfig,
    pub code: Vec<Op>,
    pub parser: Address,
    pub ingress: Address,
    pub egress: Address,

    /// Slots below this belong to a frame and start at zero.
    pub variables: usize,
    pub constants: Vec<(Slot, u128)>,
    /// The variables that a clone loses, unless its field list names them.
    pub metadata: Vec<Slot>,
    pub field_lists: Vec<(u128, Vec<Slot>)>,
    pub standard: Standard,
    pub errors: ParserErrors,
    pub headers: Vec<Header>,
    /// In the deparser's order, each index into `headers` with that header's `valid`.
    pub emitted: Vec<(u16, Slot)>,

    pub tables: Vec<Table>,
    pub registers: Vec<Array>,
    pub counters: Vec<Array>,
    pub meters: Vec<Array>,
    pub packet_in: Vec<ControllerField>,
    pub packet_out: Vec<ControllerField>,
}

/// What the program and the switch around it tell each other.
#[derive(Debug, Clone, Copy)]
pub struct Standard {
    pub ingress_port: Slot,
    pub egress_spec: Slot,
    pub egress_port: Slot,
    pub instance_type: Slot,
    pub packet_length: Slot,
    pub enq_timestamp: Slot,
    pub ingress_timestamp: Slot,
    pub egress_timestamp: Slot,
    pub mcast_grp: Slot,
    pub egress_rid: Slot,
    pub parser_error: Slot,
    pub priority: Slot,
    // No P4 name reaches the rest.
    /// The frame's length as headers come and go.
    pub length: Slot,
    pub truncate_to: Slot,
    pub clone_session: Slot,
    pub clone_fields: Slot,
}

/// The program's numbers for the errors that the parser itself raises.
#[derive(Debug, Clone, Copy)]
pub struct ParserErrors {
    pub none: u32,
    pub packet_too_short: u32,
    pub stack_out_of_bounds: u32,
    pub header_too_short: u32,
    pub timeout: u32,
    pub invalid_argument: u32,
}

#[derive(Debug)]
pub struct Header {
    pub valid: Slot,
    /// Without its `varbit`.
    pub bytes: usize,
    pub max_bytes: usize,
    /// Only those that the program mentions. The rest never leave the frame.
    pub fields: Vec<HeaderField>,
}

#[derive(Debug, Clone, Copy)]
pub struct HeaderField {
    pub slot: Slot,
    /// In bits.
    pub offset: u32,
    pub width: u32,
}

/// A register, counter or meter array.
#[derive(Debug)]
pub struct Array {
    pub name: String,
    /// Its P4Info ID, or zero.
    pub id: u32,
    pub size: usize,
    /// Whether a meter counts bytes rather than packets.
    pub in_bytes: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct ControllerField {
    pub id: u32,
    pub offset: usize,
    pub width: u32,
}

#[derive(Debug)]
pub struct Table {
    pub name: String,
    /// Its P4Info ID, or zero.
    pub id: u32,
    pub size: usize,
    pub key: Vec<KeyField>,
    pub key_words: usize,
    pub actions: Vec<TableAction>,
    pub default: Call,
    pub const_default: bool,
    pub entries: Vec<(Rule, Call)>,
    pub const_entries: bool,
}

impl Table {
    /// Whether entries carry a priority of their own.
    pub fn has_priorities(&self) -> bool {
        self.key.iter().any(|field| matches!(field.kind, MatchKind::Ternary | MatchKind::Optional))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MatchKind {
    Exact,
    Lpm,
    Ternary,
    Optional,
}

/// A field's place in the packed key.
#[derive(Debug, Clone, Copy)]
pub struct KeyField {
    pub id: u32,
    pub kind: MatchKind,
    pub slot: Slot,
    pub width: u32,
    pub word: usize,
    pub shift: u32,
}

/// An action as one table runs it.
#[derive(Debug)]
pub struct TableAction {
    pub id: u32,
    /// The ID and width of each.
    pub parameters: Vec<(u32, u32)>,
    /// Bit n is set if the action reads its nth parameter.
    pub reads: u64,
    pub in_entries: bool,
    pub as_default: bool,
    pub on_hit: Address,
    pub on_miss: Address,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Call {
    /// An index into [`Table::actions`].
    pub action: usize,
    pub arguments: Words,
}

/// Matches keys where `key & mask == value`. Of several that match, the highest rank wins.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Rule {
    pub value: Words,
    pub mask: Words,
    pub rank: i32,
}

impl Rule {
    pub fn matching_anything(words: usize) -> Self {
        Self { value: Words::from_elem(0, words), mask: Words::from_elem(0, words), rank: 0 }
    }

    /// Constrains one more field. A longer prefix ranks higher.
    pub fn require(&mut self, field: &KeyField, value: u128, mask: u128) {
        self.value[field.word] |= (value & mask) << field.shift;
        self.mask[field.word] |= mask << field.shift;
        if field.kind == MatchKind::Lpm {
            self.rank += mask.count_ones() as i32;
        }
    }
}
