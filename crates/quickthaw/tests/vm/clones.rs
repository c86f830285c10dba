//! Many guests from one snapshot.

use std::collections::HashSet;
use std::time::{SystemTime, UNIX_EPOCH};

use quickthaw_reclaim::despite_reclaim;
use serde_json::json;

use crate::support::*;

fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64()
}

#[test]
fn clones_share_no_randomness_and_no_writes_and_know_the_time() {
    let (home, event) = (Home::with_probe(), json!({"do": "identity"}));
    let first = home.invoke("probe", &event, &[]).json();
    // A clock that went on from the snapshot would now be behind by more than this.
    std::thread::sleep(std::time::Duration::from_secs(2));
    let started = now();
    let together: Vec<_> = (0..3).map(|_| home.start("probe", &event, &[])).collect();
    let later: Vec<_> = together.into_iter().map(|child| Outcome::of(child).json()).collect();

    let mut values: HashSet<_> = first["unique"].as_array().unwrap().iter().collect();
    for clone in &later {
        assert!(
            clone["unique"].as_array().unwrap().iter().all(|value| values.insert(value)),
            "{clone}"
        );
        assert_eq!(clone["same"], first["same"]);
        assert!((started..now()).contains(&clone["time"].as_f64().unwrap()), "{clone}");
    }
    assert_eq!(first["same"][0]["file"], false);
    assert_eq!(first["same"][2], json!(["before", "after", "event", "before", "after", "event"]));
}

#[test]
fn a_burst_reads_the_snapshot_once() {
    despite_reclaim(|| {
        let (home, event) = (Home::with_probe(), json!({"do": "checksum", "part": 0}));
        let read = |report: &serde_json::Value| report["read_bytes"].as_u64().unwrap();
        let alone = read(&home.measure("probe", &event, &["--cold"]).1);
        for name in ["memory", "state"] {
            quickthaw_prefetch::cache::evict(
                &std::fs::File::open(home.version_folder("probe", 1).join(name)).unwrap(),
            )
            .unwrap();
        }
        let reports: Vec<_> = (0..4).map(|index| home.file(&format!("{index}.json"), "")).collect();
        let burst: Vec<_> = reports
            .iter()
            .map(|report| home.start("probe", &event, &["--report", report]))
            .collect();
        burst.into_iter().for_each(|child| drop(Outcome::of(child).ok()));
        let together: u64 = reports
            .iter()
            .map(|r| read(&serde_json::from_slice(&std::fs::read(r).unwrap()).unwrap()))
            .sum();
        assert!(
            alone > 1 << 20 && together < 2 * alone,
            "{together} bytes together, {alone} alone"
        );
    });
}

#[test]
fn monotonic_and_boot_time_pass_for_clones_as_the_wall_clock_does() {
    const MONTH: u32 = 30 * 86400;
    let home = Home::with_probe();
    let event = home.file("event.json", r#"{"do": "lag"}"#);
    let mut a_month_later = home.command(&["invoke", "probe", "--event", &event]);
    a_month_later
        .env("LD_PRELOAD", "/usr/lib/x86_64-linux-gnu/faketime/libfaketimeMT.so.1")
        .env("FAKETIME", format!("+{MONTH}"))
        .envs([("FAKETIME_DONT_FAKE_MONOTONIC", "1"), ("NO_FAKE_STAT", "1")]);
    let answer = run(&mut a_month_later).json();
    let [passed, lags @ ..] = serde_json::from_value::<[f64; 3]>(answer).unwrap();
    eprintln!("{passed} s have passed, and the clocks lag by {lags:?}");
    assert!(passed > MONTH.into(), "{passed}");
    // The counter's rate is known to a few parts in a million.
    assert!(lags.iter().all(|lag| lag.abs() < passed / 10_000.0), "{lags:?}");
}
