//! Captures as people really have them: packed, cooked, mixed, cut short, or with a gateway.

use std::{fs, io::Write};

use ruzstd::encoding::{CompressionLevel, compress_to_vec};
use tempfile::NamedTempFile;

use crate::{
    captures::{pcap, secap, verdicts},
    support::*,
};

const VERDICTS: [&str; 2] = ["admit", "ip_spoof"];

fn frames() -> [Vec<u8>; 2] {
    [to_h3(mac(1), "10.0.0.1"), to_h3(mac(1), "10.0.0.2")]
}

fn file(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    file
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// A pcap file that keeps the first `snap` bytes of each record.
fn of_link_type(link_type: u32, snap: usize, records: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, snap as u32, link_type]);
    for (second, record) in (0..).zip(records) {
        let kept = &record[..record.len().min(snap)];
        bytes.extend(words(&[0, second, kept.len() as u32, record.len() as u32]));
        bytes.extend(kept);
    }
    bytes
}

fn block(kind: u32, parts: &[&[u8]]) -> Vec<u8> {
    let padded = parts.iter().flat_map(|part| [part, &[0; 3][..part.len().wrapping_neg() % 4]]);
    let body = padded.collect::<Vec<_>>().concat();
    let length = body.len() as u32 + 12;
    [words(&[kind, length]), body, words(&[length])].concat()
}

#[test]
fn packed_cooked_and_checksummed_files_give_the_same_verdicts() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&pcap(frames())).unwrap();
    let cooked = frames().map(|it| [&[0, 0, 0, 1, 0, 6], &it[6..12], &[0; 2], &it[12..]].concat());
    let cooked_2 = frames().map(|it| {
        [&it[12..14], &[0, 0, 0, 0, 0, 2, 0, 1, 0, 6], &it[6..12], &[0; 2], &it[14..]].concat()
    });
    for bytes in [
        gzip.finish().unwrap(),
        compress_to_vec(&pcap(frames())[..], CompressionLevel::Fastest),
        of_link_type(113, 65535, &cooked),
        of_link_type(276, 65535, &cooked_2),
        of_link_type(0x2400_0001, 65535, &frames().map(|it| [it, vec![9; 4]].concat())),
    ] {
        assert_eq!(verdicts(file(&bytes).path(), &[]), VERDICTS);
    }
}

#[test]
fn a_pcapng_with_other_link_types_and_odd_comments_replays_its_ethernet() {
    let comment = [1, 0, 3, 0, b'n', 0xe9, b'e', 0, 0, 0, 0, 0];
    let packet = |interface: u32, frame: &[u8]| {
        let length = frame.len() as u32;
        block(6, &[&words(&[interface, 0, 0, length, length]), frame, &comment])
    };
    let [honest, forged] = frames();
    let blocks = [
        block(0x0a0d_0d0a, &[&words(&[0x1a2b_3c4d, 1, u32::MAX, u32::MAX]), &comment]),
        block(1, &[&words(&[104, 0])]),
        block(1, &[&words(&[1, 0]), &comment]),
        packet(1, &honest),
        packet(0, &[15, 0, 8, 0]),
        packet(1, &forged),
    ];
    let file = file(&blocks.concat());
    assert_eq!(verdicts(file.path(), &[]), VERDICTS);
    let said = String::from_utf8(secap(file.path(), &[]).stderr).unwrap();
    assert!(
        said.contains("1 of the frames were not replayed: its link type is Cisco HDLC"),
        "{said}"
    );
}

#[test]
fn a_short_snap_length_or_an_offloaded_length_is_not_malformed() {
    let long =
        |source| frames::udp((mac(1), ip(source)), (mac(3), ip("10.0.0.3")), (9, 9), &[7; 900]);
    let long = ["10.0.0.1", "10.0.0.2"].map(long);
    let offloaded = long.clone().map(|frame| patched(&frame, 16, &[0, 0]));
    for (snap, records, expected) in
        [(96, &long, VERDICTS), (65535, &offloaded, VERDICTS), (20, &long, ["cut short"; 2])]
    {
        assert_eq!(verdicts(file(&of_link_type(1, snap, records)).path(), &[]), expected);
    }
}

#[test]
fn a_gateway_is_named_with_the_setting_that_admits_it() {
    let routed = ["192.0.2.1", "198.51.100.1"].map(|it| patched(&to_h3(mac(9), it), 22, &[57]));
    let file = file(&pcap([who_has(mac(9), "10.0.0.9")].into_iter().chain(routed)));
    let said = String::from_utf8(secap(file.path(), &[]).stderr).unwrap();
    assert!(said.contains("02:00:00:00:00:09: a gateway") && said.contains("prefixes 0.0.0.0/0"));
    assert_eq!(verdicts(file.path(), &["--trust", "02:00:00:00:00:09"]), ["admit"; 3]);
}
