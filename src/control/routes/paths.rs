//! Each switch's next hop towards each switch that has hosts.

use std::collections::{BTreeMap, BTreeSet};

use petgraph::{
    algo::dijkstra,
    graph::{DiGraph, NodeIndex},
    visit::EdgeRef,
};

use super::Cable;
use crate::config::{PortNo, SwitchName};

/// More than any path between switches that are in touch.
const LAST_RESORT: u64 = 1 << 20;

struct Hop {
    out: PortNo,
    cost: u64,
}

#[derive(Default)]
pub struct Paths {
    graph: DiGraph<SwitchName, Hop>,
    nodes: BTreeMap<SwitchName, NodeIndex>,
    /// For each destination, the port that each switch uses, by node.
    next_hops: BTreeMap<SwitchName, Vec<Option<PortNo>>>,
}

impl Paths {
    pub fn node(&self, name: &SwitchName) -> Option<usize> {
        self.nodes.get(name).map(|node| node.index())
    }

    pub fn switches(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn set_cables<'a>(
        &mut self,
        switches: impl Iterator<Item = &'a SwitchName> + Clone,
        cables: &[Cable],
    ) {
        if !switches.clone().eq(self.nodes.keys()) {
            *self = Self::default();
            self.nodes
                .extend(switches.map(|name| (name.clone(), self.graph.add_node(name.clone()))));
        }
        self.graph.clear_edges();
        for cable in cables {
            let [a, b] = cable.id.ends();
            let cost = if cable.ends_in_touch == 2 { 1 } else { LAST_RESORT };
            if let (Some(&from), Some(&to)) = (self.nodes.get(&a.switch), self.nodes.get(&b.switch))
            {
                self.graph.add_edge(from, to, Hop { out: a.number, cost });
                self.graph.add_edge(to, from, Hop { out: b.number, cost });
            }
        }
    }

    pub fn keep_only(&mut self, homes: &BTreeSet<&SwitchName>) {
        self.next_hops.retain(|home, _| homes.contains(home));
    }

    pub fn is_planned(&self, home: &SwitchName) -> bool {
        self.next_hops.contains_key(home)
    }

    /// Finds the shortest paths to `home`, and returns the switches whose next hop has changed.
    /// A hop that is still among the shortest stays; new ones are spread over the equal choices.
    pub fn plan(&mut self, home: &SwitchName) -> Vec<SwitchName> {
        let Some(&target) = self.nodes.get(home) else { return Vec::new() };
        let distances = dijkstra(&self.graph, target, None, |edge| edge.weight().cost);
        let hops = self.next_hops.entry(home.clone()).or_default();
        hops.resize(self.nodes.len(), None);
        let mut changed = Vec::new();
        for (node, hop) in self.graph.node_indices().zip(hops) {
            let shortest = self.graph.edges(node).filter(|edge| {
                let onward = distances.get(&edge.target()).map(|rest| rest + edge.weight().cost);
                onward.is_some() && onward.as_ref() == distances.get(&node)
            });
            let choices: Vec<_> = shortest.map(|edge| edge.weight().out).collect();
            let best = hop
                .filter(|out| choices.contains(out))
                .or_else(|| choices.get(target.index().checked_rem(choices.len())?).copied());
            if std::mem::replace(hop, best) != best {
                changed.push(self.graph[node].clone());
            }
        }
        changed
    }

    pub fn next_hop(&self, from: &SwitchName, home: &SwitchName) -> Option<PortNo> {
        *self.next_hops.get(home)?.get(self.node(from)?)?
    }
}
