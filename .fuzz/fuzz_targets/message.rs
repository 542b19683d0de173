#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    veilsum::internals::read_message(bytes);
    veilsum_protocol::hooks::read_secret_messages(bytes);
});
