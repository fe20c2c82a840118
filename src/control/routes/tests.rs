use super::*;
use crate::control::testing::port;

/// A ring of three switches, whose cables are on the tree as given.
fn ring(on_tree: [bool; 3]) -> (Paths, Vec<Cable>) {
    let ends = [["s1:2", "s2:1"], ["s2:3", "s3:2"], ["s3:1", "s1:3"]].map(|ends| ends.map(port));
    let cables = ends.iter().zip(on_tree).map(|([a, b], on_tree)| Cable {
        id: LinkId::new(a, b),
        ends_in_touch: 2,
        on_tree,
    });
    let (cables, mut paths) = (cables.collect::<Vec<_>>(), Paths::default());
    paths.set_cables(ends.iter().map(|[a, _]| &a.switch), &cables);
    (paths, cables)
}

#[test]
fn a_link_of_a_switch_that_is_out_of_touch_is_a_last_resort() {
    let (mut paths, mut cables) = ring([false; 3]);
    let names = ["s1:1", "s2:1", "s3:1"].map(|it| port(it).switch);
    let mut hop = |cables: &[Cable]| {
        paths.set_cables(names.iter(), cables);
        paths.plan(&names[1]);
        paths.next_hop(&names[0], &names[1])
    };
    assert_eq!(hop(&cables), Some(2));
    cables[0].ends_in_touch = 1;
    assert_eq!(hop(&cables), Some(3));
    assert_eq!(hop(&cables[..1]), Some(2));
}

#[test]
fn the_tree_breaks_before_it_makes() {
    let ((paths, cables), mut tree) = (ring([true, true, false]), Tree::default());
    assert_eq!(tree.span(&paths, &cables), [true, true, false]);
    assert_eq!(tree.span(&paths, &cables[1..]), [true, false]);
    assert!(tree.retire(|_| true));
    assert_eq!(tree.span(&paths, &cables[1..]), [true, true]);
}
