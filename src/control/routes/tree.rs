//! The spanning tree for floods. It changes as little as it can, and breaks before it makes: a
//! link joins only when none that has left could still close a loop with it.

use std::collections::BTreeSet;

use petgraph::unionfind::UnionFind;

use super::{Cable, Paths};
use crate::control::links::LinkId;

#[derive(Default)]
pub struct Tree {
    members: BTreeSet<LinkId>,
    /// Links that the switches may still be flooding over, though we no longer intend it.
    retiring: BTreeSet<LinkId>,
    /// A link is waiting for some of those.
    waiting: bool,
}

impl Tree {
    /// Says for each cable whether it is now on the tree.
    pub(super) fn span(&mut self, paths: &Paths, cables: &[Cable]) -> Vec<bool> {
        let join = |sets: &mut UnionFind<usize>, id: &LinkId| matches!(id.ends().map(|end| paths.node(&end.switch)), [Some(a), Some(b)] if sets.union(a, b));
        // A link can leave the tree if one of its switches can be told, and join it if both can.
        let rank = |cable: &Cable| match (cable.ends_in_touch, cable.on_tree) {
            (0, true) => Some(0),
            (2, true) => Some(1),
            (2, false) => Some(2),
            (_, true) => Some(3),
            (_, false) => None,
        };
        let mut wanted: Vec<_> = cables.iter().filter(|cable| rank(cable).is_some()).collect();
        wanted.sort_by_key(|cable| rank(cable));
        let mut sets = UnionFind::new(paths.switches());
        wanted.retain(|cable| join(&mut sets, &cable.id));

        let (kept, new): (Vec<_>, Vec<_>) = wanted.into_iter().partition(|cable| cable.on_tree);
        let kept = kept.into_iter().map(|cable| cable.id.clone()).collect();
        let before = std::mem::replace(&mut self.members, kept);
        self.retiring.extend(before.difference(&self.members).cloned());

        let mut sets = UnionFind::new(paths.switches());
        for id in self.members.iter().chain(&self.retiring) {
            join(&mut sets, id);
        }
        self.waiting = false;
        for cable in new {
            if join(&mut sets, &cable.id) {
                self.members.insert(cable.id.clone());
            } else {
                self.waiting = true;
            }
        }
        cables.iter().map(|cable| self.members.contains(&cable.id)).collect()
    }

    /// Takes it that any of these links may be on the tree in the switches.
    pub fn doubt(&mut self, links: impl Iterator<Item = LinkId>) {
        self.members.extend(links);
    }

    /// Forgets the retiring links that `has_left`, and says whether the tree may now grow.
    pub fn retire(&mut self, has_left: impl Fn(&LinkId) -> bool) -> bool {
        let before = self.retiring.len();
        self.retiring.retain(|id| !has_left(id));
        self.waiting && self.retiring.len() < before
    }
}
