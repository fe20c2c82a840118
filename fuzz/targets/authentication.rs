#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| secap_fuzz::authentication(input));
