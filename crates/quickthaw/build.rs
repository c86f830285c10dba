//! Builds the crate `quickthaw-run` as an archive, and links the binary of that name from it alone.
//!
//! That way the static launcher comes along with every kind of install.

use std::env;
use std::path::PathBuf;
use std::process::Command;

const TARGET: &str = "x86_64-unknown-linux-gnu";

fn main() {
    for source in ["../quickthaw-run", "../quickthaw-replay", "launcher.ld"] {
        println!("cargo::rerun-if-changed={source}");
    }
    let variable = |name| env::var_os(name).unwrap_or_else(|| panic!("Cargo sets {name}"));
    let target_dir = PathBuf::from(variable("OUT_DIR")).join("launcher");
    let status = Command::new(variable("CARGO"))
        .args(["rustc", "--locked", "--package", "quickthaw-run", "--features", "portable"])
        .args(["--crate-type", "staticlib", "--profile", "guest", "--target", TARGET])
        .arg("--target-dir")
        .arg(&target_dir)
        .env("CARGO_ENCODED_RUSTFLAGS", "-Crelocation-model=static\x1f-Copt-level=z")
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CARGO_BUILD_BUILD_DIR")
        .status();
    assert!(status.is_ok_and(|status| status.success()), "the launcher cannot be built");
    let archive = target_dir.join(TARGET).join("guest/libquickthaw_run.a");
    let archive = archive.to_str().expect("the build folder's path is UTF-8");
    let alone = [
        "-nostartfiles",
        "-no-pie",
        "-Wl,--no-pie,--no-dynamic-linker,-z,norelro,-z,noseparate-code,-s",
    ];
    let script = PathBuf::from(variable("CARGO_MANIFEST_DIR")).join("launcher.ld");
    let script = format!("-T{}", script.display());
    // Nothing unwinds, and through this one symbol the standard library would stay in.
    let code = ["-Wl,--defsym=rust_eh_personality=0,--undefined=_start", &script, archive];
    for argument in alone.into_iter().chain(code) {
        println!("cargo::rustc-link-arg-bin=quickthaw-run={argument}");
    }
}
