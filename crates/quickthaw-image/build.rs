//! Builds the guest agent as a static binary, which the crate then embeds.
//!
//! That way it comes along with every kind of install, and runs in any guest image.

use std::env;
use std::path::PathBuf;
use std::process::Command;

const TARGET: &str = "x86_64-unknown-linux-gnu";

fn main() {
    let variable = |name| env::var_os(name).unwrap_or_else(|| panic!("Cargo sets {name}"));
    for source in ["../quickthaw-guest", "../quickthaw-protocol"] {
        println!("cargo::rerun-if-changed={source}");
    }
    let target_dir = PathBuf::from(variable("OUT_DIR")).join("guest");
    let status = Command::new(variable("CARGO"))
        .args(["build", "--locked", "--package", "quickthaw-guest", "--profile", "guest"])
        .args(["--target", TARGET, "--target-dir"])
        .arg(&target_dir)
        // The host's flags, such as `target-cpu`, need not hold in a guest.
        .env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-feature=+crt-static\x1f-Crelocation-model=static")
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CARGO_BUILD_BUILD_DIR")
        .status()
        .expect("Cargo can be run");
    assert!(
        status.success(),
        "the guest agent needs a static C library (libc6-dev or glibc-static)"
    );
    let agent = target_dir.join(TARGET).join("guest/quickthaw-guest");
    println!("cargo::rustc-env=QUICKTHAW_GUEST_AGENT={}", agent.display());
}
