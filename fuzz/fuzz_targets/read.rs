//! Every reader of traces, under libFuzzer.
#![no_main]

#[path = "../../trace/tests/support/oracle.rs"]
mod oracle;

libfuzzer_sys::fuzz_target!(|input: &[u8]| oracle::try_input(input));
