//! Collects instructions that jump to labels, and turns the labels into addresses.

use crate::softswitch::program::{Address, Op};

/// Stands where an [`Address`] will, until [`Assembler::finish`].
pub type Label = Address;

/// Chains of jumps are followed this far, which also ends a chain that loops.
const MAX_HOPS: usize = 16;

#[derive(Default)]
pub struct Assembler {
    code: Vec<Op>,
    labels: Vec<usize>,
}

impl Assembler {
    pub fn label(&mut self) -> Label {
        self.labels.push(usize::MAX);
        self.labels.len() as Label - 1
    }

    pub fn place(&mut self, label: Label) {
        self.labels[label as usize] = self.code.len();
    }

    /// A new label for the next instruction.
    pub fn here(&mut self) -> Label {
        let label = self.label();
        self.place(label);
        label
    }

    pub fn is_placed(&self, label: Label) -> bool {
        self.labels[label as usize] != usize::MAX
    }

    pub fn emit(&mut self, op: Op) {
        self.code.push(op);
    }

    pub fn size(&self) -> usize {
        self.code.len()
    }

    /// The code with its needless jumps removed, and the address of each label.
    pub fn finish(mut self) -> (Vec<Op>, Vec<Address>) {
        self.code.push(Op::End);
        let mut labels: Vec<_> = self.labels.iter().map(|&at| self.destination(at)).collect();
        for target in self.code.iter_mut().filter_map(Op::target_mut) {
            *target = labels[*target as usize] as Address;
        }

        let mut labelled = vec![false; self.code.len()];
        labels.iter().for_each(|&at| labelled[at] = true);
        let mut kept = vec![true; self.code.len()];
        for at in 1..self.code.len() {
            let Op::Jump(target) = self.code[at] else { continue };
            let hops_over = self.code[at - 1].target_mut().is_some_and(|to| *to as usize == at + 1);
            if target as usize == at + 1 {
                kept[at] = false;
            } else if hops_over
                && !labelled[at]
                && let Some(inverse) = invert(self.code[at - 1], target)
            {
                self.code[at - 1] = inverse;
                kept[at] = false;
            } else if matches!(self.code[target as usize], Op::End) {
                self.code[at] = Op::End;
            }
        }

        let moved: Vec<usize> = (kept.iter())
            .scan(0, |next, &kept| Some(std::mem::replace(next, *next + usize::from(kept))))
            .collect();
        let mut code: Vec<_> =
            self.code.into_iter().zip(kept).filter_map(|(op, kept)| kept.then_some(op)).collect();
        for target in code.iter_mut().filter_map(Op::target_mut) {
            *target = moved[*target as usize] as Address;
        }
        labels.iter_mut().for_each(|at| *at = moved[*at]);
        (code, labels.into_iter().map(|at| at as Address).collect())
    }

    /// Where execution that starts at `at` first does something.
    fn destination(&self, at: usize) -> usize {
        let end = self.code.len() - 1;
        let mut at = at.min(end);
        for _ in 0..MAX_HOPS {
            let Op::Jump(label) = self.code[at] else { break };
            at = self.labels[label as usize].min(end);
        }
        at
    }
}

fn invert(op: Op, target: Address) -> Option<Op> {
    let mut inverse = match op {
        Op::JumpIfEqual(test) => Op::JumpIfUnequal(test),
        Op::JumpIfUnequal(test) => Op::JumpIfEqual(test),
        Op::JumpIfLess(test) => Op::JumpUnlessLess(test),
        Op::JumpUnlessLess(test) => Op::JumpIfLess(test),
        _ => return None,
    };
    *inverse.target_mut()? = target;
    Some(inverse)
}
