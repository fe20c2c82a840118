//! The three port modes, each told by the frames that it admits and by the switch's registers.

use std::{collections::BTreeSet, time::Duration};

use secap::{
    testbed::{Network, Wait},
    wire::MacAddr,
};

use crate::{
    bed::{Bed, assert_has},
    traffic::{numbered_broadcast, numbers_received},
};

/// Two machines behind s1:4, which is x1's port.
const MACS: [MacAddr; 2] =
    [MacAddr::from_bits(0x0200_0000_0700), MacAddr::from_bits(0x0200_0000_0701)];

/// Each of `MACS` broadcasts its index, in turn. Only those `admitted` may reach h2.
#[track_caller]
fn assert_admits(bed: &Bed, admitted: &[u32]) {
    let mut network = bed.open();
    network.settle().unwrap();
    network.tap("h2").unwrap();
    let mut heard = Vec::new();
    // A refused frame would arrive between two rounds of the admitted ones.
    let twice = network.wait_until(Duration::from_secs(45), |network| {
        for (mac, index) in MACS.into_iter().zip(0..) {
            network.send("x1", &numbered_broadcast(mac, index))?;
        }
        heard.extend(numbers_received(network, "h2"));
        Ok(admitted.iter().all(|index| heard.iter().filter(|&one| one == index).count() > 1))
    });
    assert!(twice.unwrap(), "{heard:?}");
    assert_eq!(Vec::from_iter(BTreeSet::from_iter(heard)), admitted);
}

/// Takes an unused s1:4 of the paper topology through each mode, and leaves it unused.
pub fn assert_each_is_enforced(bed: &Bed) {
    let registers = || bed.secap("registers s1 --port 4");
    let [first, second] = MACS.map(|mac| mac.to_string());

    assert_admits(bed, &[0]);
    assert_has(&registers(), &first);

    bed.secap("mode set s1:4 secure");
    bed.secap("unlock s1:4");
    bed.open().settle().unwrap();
    assert!(!registers().contains(&first));
    bed.secap(&format!("bind s1:4 --mac {second}"));
    assert_admits(bed, &[1]);
    assert_has(&registers(), &second);

    bed.secap("mode set s1:4 multi-host");
    assert_admits(bed, &[0, 1]);

    bed.secap("mode set s1:4 open");
    bed.secap("unlock s1:4");
    bed.open().settle().unwrap();
    assert!(![first, second].iter().any(|mac| registers().contains(mac)));
}
