//! `--verbose` says what the helper did, and why.

use crate::sandbox::{MIB, Sandbox};

#[test]
fn verbose_tells_of_recording_and_loading() {
    let sandbox = Sandbox::new();
    sandbox.write("data", MIB);
    // The output ends when the helper does.
    let said = sandbox.run(r#"$AS "$Q" -v run --profile p -- cksum data 2>&1"#);
    let recording = ["no usable profile", "needs CAP_BPF", "with ptrace", "saved the profile"];
    assert!(recording.iter().all(|event| said.contains(event)), "{said}");
    sandbox.learn("-- cksum data");
    sandbox.evict("data");
    // This program leaves the data alone, so the helper finds it cold.
    let small = env!("CARGO_BIN_EXE_quickthaw-run");
    let said = sandbox.run(&format!("'{small}' -v --profile p -- true 2>&1"));
    assert!(said.contains("read the profile") && said.contains("loading the pages"), "{said}");
}
