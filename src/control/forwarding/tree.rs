//! The spanning tree for floods. It changes as little as it can, since each change risks frames.

use petgraph::unionfind::UnionFind;

use super::{Cable, Paths};

/// Says for each cable whether it is on the tree.
pub fn span(paths: &Paths, cables: &[Cable]) -> Vec<bool> {
    let mut order: Vec<_> = cables.iter().enumerate().collect();
    order.sort_by_key(|(_, cable)| (!cable.managed, !cable.on_tree));
    let mut joined = UnionFind::new(paths.switches());
    let mut tree = vec![false; cables.len()];
    // A switch that is out of touch cannot be told that a link has joined the tree.
    for (index, cable) in order.into_iter().filter(|(_, cable)| cable.managed || cable.on_tree) {
        if let [Some(a), Some(b)] = cable.id.ends().map(|end| paths.node(&end.switch)) {
            tree[index] = joined.union(a, b);
        }
    }
    tree
}
