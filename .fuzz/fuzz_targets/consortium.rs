#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| veilsum::internals::read_consortium(bytes));
