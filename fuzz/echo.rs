#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| fibula::fuzz::echo(input));
