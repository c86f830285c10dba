//! Builds the guest agent as a static binary, and the libraries that reseed Node.js and the JVM.
//! The crate embeds them all.
//!
//! That way they come along with every kind of install, and run in any guest image.

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

const TARGET: &str = "x86_64-unknown-linux-gnu";

fn variable(name: &str) -> OsString {
    env::var_os(name).unwrap_or_else(|| panic!("Cargo sets {name}"))
}

fn main() {
    build_agent();
    build_library("runtime/node/reseed.c", "reseed.node");
    build_library("runtime/jvm/reseed.c", "reseed.so");
}

/// It links against nothing, so that it loads with whichever C library a guest has.
fn build_library(source: &str, name: &str) {
    println!("cargo::rerun-if-changed={source}");
    let status = Command::new("cc")
        .args(["-Os", "-Wall", "-Werror", "-fno-stack-protector", "-U_FORTIFY_SOURCE"])
        .args(["-fPIC", "-shared", "-nostdlib"])
        // OpenSSL keeps pointers into it, also after the thread that loaded it has ended.
        .args(["-Wl,-z,nodelete", "-s", source, "-o"])
        .arg(PathBuf::from(variable("OUT_DIR")).join(name))
        .status();
    assert!(status.is_ok_and(|status| status.success()), "{source} needs a C compiler");
}

fn build_agent() {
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
