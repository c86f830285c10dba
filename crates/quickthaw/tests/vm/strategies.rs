//! Every strategy restores the same bytes in a real VM. What each technique gains is counted in
//! `quickthaw-restore`'s tests, with a native process as the guest.

use quickthaw_prefetch::cache::Residency;
use quickthaw_prefetch::profile::Profile;
use quickthaw_reclaim::despite_reclaim;
use quickthaw_sys::envelope::Format;
use serde_json::{Value, json};

use crate::support::*;

/// Reads all of the probe's memory, of which the recording touched one part in 24.
fn assert_same_sums(home: &Home, strategies: &[&str]) {
    let event = json!({"do": "checksum"});
    let expected = home.invoke("probe", &event, &["--strategy", "lazy"]).json();
    assert_eq!(expected["intact"], true);
    for strategy in strategies {
        let (sums, report) = home.measure("probe", &event, &["--cold", "--strategy", strategy]);
        assert_eq!(sums, expected, "{strategy}");
        assert_eq!(
            [&report["start"], &report["vmm"], &report["strategy"]],
            ["restore", &vmm(), strategy]
        );
    }
}

#[test]
fn memory_outside_the_recorded_set_is_the_same_under_every_strategy() {
    assert_same_sums(&Home::with_probe(), &STRATEGIES);
}

#[test]
#[ignore = "needs root"]
fn root_reap_restores_the_same_memory() {
    assert_same_sums(&Home::with_probe(), &["reap", "reap,working-set=off", "reap,huge=on"]);
}

#[test]
fn memory_is_the_same_with_techniques_switched_off() {
    let mixes = [
        "faasnap,groups=off,packed=off,regions=off",
        "faasnap,concurrent=off,packed=off",
        "faasnap,regions=off,group-size=256,merge=0",
        "auto,packed=on",
        "auto,follow=off,huge-folios=off,populate=off,regions=off",
        "auto,copy-ahead=off,huge-zeros=off",
    ];
    assert_same_sums(&Home::with_probe(), &mixes);
}

#[test]
fn memory_above_3_gib_is_restored() {
    let home = Home::new();
    let sample = home.file("sample.json", r#"{"do": "checksum", "part": 0}"#);
    home.deploy(
        "probe",
        &fixture("probe"),
        &["--memory", "3400", "--timeout", "300", "--event", &sample],
    )
    .ok();
    let highest = home.invoke("probe", &json!({"do": "highest_address"}), &[]).json();
    assert!(highest.as_u64().unwrap() > 1 << 32, "{highest}");
    assert_same_sums(&home, &["auto", "auto,packed=on", "faasnap", "snapbpf"]);
    if home.run(&["doctor"]).stdout.contains("the reap strategy can run") {
        assert_same_sums(&home, &["reap"]);
    }
}

fn count(report: &Value, field: &str) -> u64 {
    report[field].as_u64().unwrap()
}

#[test]
fn the_profile_spares_the_guest_its_reads() {
    despite_reclaim(|| {
        let (home, event) = (Home::with_probe(), json!({"do": "checksum", "part": 0}));
        let report =
            |strategy| home.measure("probe", &event, &["--cold", "--strategy", strategy]).1;
        let [lazy, auto, cached] = ["lazy", "auto", "cached"].map(report);
        assert!(count(&auto, "read_bytes") > 1 << 20 && count(&auto, "mappings") > 0, "{auto}");
        assert!(count(&auto, "read_bytes") < count(&lazy, "read_bytes"), "{auto} {lazy}");
        // Without the loader, each page of the loading set would be a major fault.
        let sets = &home.run(&["inspect", "probe", "--json"]).json()["sets"];
        let loading_pages = count(sets, "loading_bytes") / 4096;
        assert!(count(&auto, "major_faults") < loading_pages / 4, "{auto} {sets}");
        assert!(count(&cached, "read_bytes") < 1 << 20, "{cached}");
        let booted = home.measure("probe", &event, &["--boot"]).1;
        assert_eq!([&booted["start"], &booted["strategy"]], ["boot", "none"]);
    });
}

#[test]
fn a_restore_leaves_the_drives_in_the_page_cache() {
    despite_reclaim(|| {
        let home = Home::with_probe();
        home.invoke("probe", &json!({"do": "echo", "value": 1}), &["--strategy", "cached"]).ok();
        let image = std::fs::File::open(home.version_folder("probe", 1).join("task.img")).unwrap();
        let cached = Residency::of(&image).unwrap().all().unwrap().bytes();
        assert!(cached > image.metadata().unwrap().len() / 2, "{cached}");
    });
}

#[test]
fn zeroing_free_memory_costs_the_guest_none_of_its_page_cache() {
    let event = json!({"do": "reclaimed_pages"});
    assert_eq!(Home::with_probe().invoke("probe", &event, &[]).json(), 0);
}

#[test]
fn memory_that_the_sample_freed_is_zero_in_the_snapshot_and_is_not_read() {
    let home = Home::new();
    let code = "import mmap, zlib
def handler(event, context):
    with mmap.mmap(-1, 48 << 20, flags=mmap.MAP_PRIVATE) as memory:
        memory.madvise(mmap.MADV_HUGEPAGE)
        memory[::4096] = b'x' * 12288
        return [zlib.adler32(memory[n::4096]) & 0xffff for n in (0, 1)]
";
    home.deploy("f", &home.source("f", code), &["--event", &home.file("sample", "{}")]).ok();
    let sets = &home.run(&["inspect", "f", "--json"]).json()["sets"];
    assert!(count(sets, "loading_bytes") < 14 << 20, "{sets}");
    assert!(count(sets, "released_bytes") > 40 << 20, "{sets}");
    let sums = json!([(1 + 12288 * u32::from(b'x')) % 65521, 1]);
    assert_eq!(home.invoke("f", &json!({}), &[]).json(), sums);
}

#[test]
fn a_large_allocation_lies_together_in_the_snapshot() {
    let huge_mib = Home::with_probe().invoke("probe", &json!({"do": "huge_mib"}), &[]).json();
    assert!(huge_mib.as_u64().unwrap() >= 16, "{huge_mib}");
}

#[test]
fn a_wrong_profile_costs_no_wrong_byte_and_not_a_fault_for_each_page() {
    let home = Home::with_probe();
    let path = home.version_folder("probe", 1).join("derived/profile");
    let mut profile = Profile::load(&path).unwrap();
    profile.extents.truncate(3);
    profile.save(&path).unwrap();
    let (sums, report) = home.measure("probe", &json!({"do": "checksum"}), &["--cold"]);
    assert_eq!(sums["intact"], true);
    // Without the follower, each of the probe's 6,000 pages would be a major fault.
    assert!(count(&report, "major_faults") < 3000, "{report}");
}

#[test]
fn nothing_stays_attached_and_the_mappings_are_bounded() {
    let home = Home::with_probe();
    let mut child = home.start(
        "probe",
        &json!({"do": "wait", "seconds": 200}),
        &["--strategy", "faasnap,merge=0"],
    );
    wait_for_stderr(&mut child, "waiting");
    let vmm_pid = children(child.id())[0];
    let maps = std::fs::read_to_string(format!("/proc/{vmm_pid}/maps")).unwrap();
    assert_eq!(status(vmm_pid, "TracerPid").unwrap(), "0");
    assert!(maps.contains("faasnap-1024-0.set") && maps.lines().count() < 17_000);
    let descriptors = std::fs::read_dir(format!("/proc/{vmm_pid}/fd")).unwrap().flatten();
    assert!(
        !descriptors
            .flat_map(|fd| std::fs::read_link(fd.path()))
            .any(|file| file.ends_with("faasnap-1024-0.set"))
    );
    child.kill().unwrap();
    child.wait().unwrap();
}

#[test]
fn where_ptrace_is_forbidden_auto_goes_without_and_faasnap_says_why() {
    let (home, event) = (Home::with_probe(), json!({"do": "checksum"}));
    // strace makes the call fail, as a seccomp profile or Yama would.
    let traced = |strategy| {
        let event = home.file("event.json", event.to_string());
        let mut command = std::process::Command::new("strace");
        command.args([
            "-f",
            "--seccomp-bpf",
            "-e",
            "trace=ptrace",
            "-e",
            "inject=ptrace:error=EPERM",
            "-o",
            "/dev/null",
        ]);
        command.args([
            env!("CARGO_BIN_EXE_quickthaw"),
            "invoke",
            "probe",
            "--event",
            &event,
            "--strategy",
            strategy,
        ]);
        run(command.env("QUICKTHAW_HOME", &home.path))
    };
    assert_eq!(traced("auto,packed=on").json()["intact"], true);
    traced("faasnap").fails_with("strategy faasnap cannot run here: this host does not allow");
}

#[test]
#[ignore = "needs root"]
fn root_a_cgroup_limit_bounds_what_is_prefetched() {
    let home = Home::with_probe();
    let path = home.version_folder("probe", 1).join("derived/profile");
    let mut profile = Profile::load(&path).unwrap();
    profile.extents.truncate(1);
    profile.extents[0].file = quickthaw_restore::MEMORY;
    profile.extents[0].pages = quickthaw_prefetch::PageRange::covering(0, 256 << 20);
    profile.save(&path).unwrap();
    home.run(&["inspect", "probe"]).ok();
    let loaded = |limit: &str| {
        let unified = std::path::Path::new("/sys/fs/cgroup/cgroup.controllers").exists();
        let (tree, file) = if unified {
            ("/sys/fs/cgroup", "memory.max")
        } else {
            ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")
        };
        let group = format!("{tree}/quickthaw-test-{}", std::process::id());
        std::fs::create_dir(&group).unwrap();
        std::fs::write(format!("{group}/{file}"), limit).unwrap();
        let script = format!("echo $$ > {group}/cgroup.procs && exec \"$0\" inspect probe --json");
        let mut shell = std::process::Command::new("sh");
        let outcome = run(shell
            .args(["-c", &script, env!("CARGO_BIN_EXE_quickthaw")])
            .env("QUICKTHAW_HOME", &home.path));
        std::fs::remove_dir(group).unwrap();
        let reasons = outcome.json()["auto"]["reasons"].as_array().unwrap().clone();
        let megabytes_before = |words: &str| {
            let number = |line: &serde_json::Value| {
                line.as_str()?.split_once(words)?.0.rsplit(' ').next()?.parse::<f64>().ok()
            };
            reasons.iter().find_map(number)
        };
        // Under KVM, some of it goes straight into the clone's own memory.
        megabytes_before(" MB are loaded").unwrap()
            + megabytes_before(" MB of its own").unwrap_or(0.0)
    };
    let [roomy, tight] = ["1G", "40M"].map(loaded);
    assert!(roomy > 60.0 && tight < 21.0, "{roomy} {tight}");
}
