//! The sandbox and the cleared environment, each without the other guards.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::*;

/// The operator's own constraints are not checked, so they show what pip could do by itself.
#[test]
fn the_sandbox_alone_stops_pip_from_reading_a_file() {
    let mut case = Case::new();
    let index = case.serve(None);
    case.write("constraints.txt", format!("-r '{}'", case.path("secret").display()));
    case.set("PIP_CONSTRAINT", "constraints.txt");
    case.require("");
    case.write("secret", format!("{SECRET}!"));
    case.build(Host::Confining).fails_with("Permission denied");
    assert!(case.build(Host::WithoutLandlock).error.unwrap().contains(SECRET));
    assert_eq!(index.requests(), "");
}

#[test]
fn every_program_starts_in_a_sandbox_and_without_the_hosts_variables() {
    let case = Case::new();
    case.wheel("function", "own", "", "");
    case.require("./own-1.0-py3-none-any.whl");
    case.write("vmlinux", "the kernel");
    run(Command::new("xz").arg(case.path("vmlinux")));
    let payload = fs::read(case.path("vmlinux.xz")).unwrap();
    let mut kernel = vec![0; 1024];
    kernel[0x1f1] = 1;
    kernel[0x202..0x206].copy_from_slice(b"HdrS");
    kernel[0x24c..0x250].copy_from_slice(&u32::try_from(payload.len() + 4).unwrap().to_le_bytes());
    case.write("kernel", [kernel, payload, vec![0; 4]].concat());

    case.build_traced(&["-v", "-s", "500", "--trace=execve,landlock_restrict_self"]).succeeds();
    assert_eq!(fs::read(case.path("output/vmlinux")).unwrap(), b"the kernel");
    let trace = fs::read_to_string(case.path("trace")).unwrap();
    let mut programs = Vec::new();
    for line in trace.lines().filter(|line| line.contains(" execve(")).skip(1) {
        let pid = line.split(' ').next();
        let first = trace.lines().find(|line| line.split(' ').next() == pid).unwrap();
        assert!(first.contains("landlock_restrict_self") && !line.contains(SECRET), "{line}");
        programs.push(line.split('"').nth(1).unwrap().rsplit('/').next().unwrap());
    }
    assert_eq!(programs, ["xz", "ld-linux-x86-64.so.2", "ld-linux-x86-64.so.2", "mke2fs"]);
    let e2fsck = quickthaw_sys::find_program("e2fsck").unwrap();
    run(Command::new(e2fsck).arg("-fn").arg(case.path("output/task.img")));
}

#[test]
fn mmdebstrap_gets_the_mirror_and_the_proxy_and_no_other_variable() {
    let mut case = Case::new();
    let index = case.serve(None);
    fs::remove_file(case.path("cache")).unwrap();
    let mirror = format!("http://me:{SECRET}@{}/debian", index.address);
    case.set("QUICKTHAW_DEBIAN_MIRROR", &mirror);
    case.set("http_proxy", format!("http://{}", index.address));
    // The mirror is empty.
    case.build_traced(&["-v", "--trace=execve"]).fails_with("fetching Debian's packages failed");
    // Only a proxy is asked for a whole URL.
    let request = format!("{mirror}/dists/trixie/InRelease");
    assert!(index.requests().contains(&request), "{}", index.requests());
    let trace = fs::read_to_string(case.path("trace")).unwrap();
    let inheriting = trace.lines().filter(|line| line.contains("SOME_SECRET"));
    assert_eq!(inheriting.count(), 1, "only the build itself has it");
}

#[test]
fn a_store_within_the_function_stays_out_even_if_a_lookup_fails() {
    let case = Case::new();
    case.write("function/store/token", SECRET);
    case.build(Host::Confining).succeeds();
    let image = fs::read(case.path("output/task.img")).unwrap();
    assert!(!image.windows(SECRET.len()).any(|bytes| bytes == SECRET.as_bytes()));

    let store = case.path("function/store").canonicalize().unwrap();
    let failing =
        ["--trace=readlink", "--inject=readlink:error=EIO", "-P", store.to_str().unwrap()];
    assert!(!case.build_traced(&failing).fails_with("store: Input/output error").is_users_fault);
}

#[test]
#[ignore = "needs root"]
fn root_an_ordinary_user_builds_confined_with_a_binary_that_has_capabilities() {
    // The checkout and the cache may be closed to other users, so both are copied out.
    let mut case = Case::within(Path::new("/var/tmp"));
    fs::remove_file(case.path("cache")).unwrap();
    fs::create_dir(case.path("cache")).unwrap();
    let entries = ["kernel-trixie-4", "debian-trixie-1", "python3.13-1", "root-python3.13-1"];
    let entries = entries.map(|name| shared_cache().join(name));
    run(Command::new("cp").arg("-a").args(entries).arg(case.path("cache")));
    fs::copy(&case.program, case.path("program")).unwrap();
    case.program = case.path("program");
    case.wheel("function", "own", "", "");
    case.require("./own-1.0-py3-none-any.whl");
    run(Command::new("chown").args(["-R", "65534:65534"]).arg(case.path("")));
    run(Command::new("setcap").arg("cap_bpf,cap_perfmon=ep").arg(&case.program));

    // With `env` in between, the capabilities are gained by a process that had none.
    let as_nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "env"];
    let outcome = case.build_under(&as_nobody).succeeds();
    assert!(outcome.is_confined && outcome.capabilities.count_ones() == 2, "{outcome:?}");
    assert_eq!(case.installed(), ["own"]);
}
