//! `quickthaw program`.

use serde_json::Value;

use crate::sandbox::{MIB, Sandbox};

fn json(sandbox: &Sandbox, script: &str) -> Value {
    serde_json::from_str(&sandbox.run(script)).unwrap()
}

#[test]
fn profiles_are_listed_inspected_and_deleted() {
    let sandbox = Sandbox::new();
    sandbox.write("data", 8192);
    sandbox.run(r#"$AS "$Q" run -- cksum data"#);
    let listed = json(&sandbox, r#""$Q" program list --json"#);
    let [profile] = &listed.as_array().unwrap()[..] else { panic!("{listed}") };
    assert_eq!([&profile["program"], &profile["state"]], ["/usr/bin/cksum", "learning"]);
    let details = json(&sandbox, r#""$Q" program inspect cksum --json"#);
    let data = serde_json::json!({"path": sandbox.path("data"), "bytes": 8192, "changed": false});
    assert!(details["files"].as_array().unwrap().contains(&data), "{details}");

    let refused = sandbox.output(r#""$Q" program delete ../../data"#);
    let expected =
        "error: there is no profile named ../../data\nhint: see `quickthaw program list`\n";
    assert_eq!((refused.status.code(), &refused.stderr[..]), (Some(1), expected.as_bytes()));
    sandbox.run(&format!(r#""$Q" program delete {} 2>&1"#, profile["name"]));
    assert_eq!(sandbox.run(r#""$Q" program list --json"#), "[]\n");
}

#[test]
fn a_wrapper_accelerates_by_name_and_outlives_quickthaw() {
    let sandbox = Sandbox::new();
    let shown = sandbox.run(
        r#"odd="$PWD/it's \$(odd)"; mkdir "$odd"; cp /usr/bin/printf "$odd/tool"; cp "$Q" "$odd/q"
        PATH=$PWD/bin:$odd:$PATH
        q program wrap tool --dir bin 2>&1; q program wrap tool --dir bin 2>&1
        $AS tool '[%s]' 'a b' ''; q program list | grep -c "(odd)/tool"
        rm "$odd/q"; tool 'still\n'
        "$Q" program wrap tool --dir "$odd" 2>/dev/null || echo refused
        "$Q" program unwrap tool --dir "$odd" 2>/dev/null || echo refused
        "$Q" program unwrap tool --dir bin 2>&1; ls bin "$odd/tool" | grep -c tool"#,
    );
    let expected = "Wrote bin/tool\nWrote bin/tool\n[a b][]1\nstill\nrefused\nrefused\n";
    assert_eq!(shown, format!("{expected}Removed bin/tool\n1\n"));
}

#[test]
fn a_profile_is_named_after_the_file_that_exec_finds() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir '~' user; for dir in '~' user .; do cp /usr/bin/true $dir/tool; done");
    // Only a shell expands a tilde, and an empty entry is the working directory.
    for (path, found) in [("~", "~/tool"), ("/missing:", "tool"), ("./user/", "user/tool")] {
        sandbox.run(&format!(
            r#"HOME=$PWD/user $AS env PATH='{path}' "$Q" run --profile p --record -- tool"#
        ));
        assert_eq!(sandbox.learned().key.executable().as_os_str(), sandbox.path(found));
    }
}

#[test]
fn a_wrapper_takes_the_small_launcher_which_shares_the_profiles() {
    let shown = Sandbox::new().run(&format!(
        r#"mkdir both; cp "$Q" both/quickthaw; ln -s quickthaw both/q; cp '{}' both/quickthaw-run
        both/q program wrap printf --dir bin 2>/dev/null; grep -c "quickthaw-run' -- " bin/printf
        both/quickthaw-run --record -- printf '[%s]' 'a b'; both/q program list | grep -c printf
        bin/printf '[%s]' --record"#,
        env!("CARGO_BIN_EXE_quickthaw-run")
    ));
    assert_eq!(shown, "1\n[a b]1\n[--record]");
}

#[test]
fn measure_evicts_times_and_draws() {
    let sandbox = Sandbox::new();
    sandbox.write("data", 16 * MIB);
    // A copy, so that no other test's files are evicted.
    sandbox.run("cp /usr/bin/cksum sum");
    let measure = |flag| format!(r#"$AS "$Q" program measure {flag} ./sum data 2>/dev/null"#);
    let report = json(&sandbox, &measure("--rounds 2 --json"));
    assert!(report["evicted_share"].as_f64().unwrap() > 0.5, "{report}");
    for start in ["cold", "warm", "accelerated"] {
        let times =
            ["min_ms", "median_ms", "max_ms"].map(|key| report[start][key].as_f64().unwrap());
        assert!(times[0] > 0.0 && times.is_sorted(), "{report}");
    }
    let chart = sandbox.run(&measure("--rounds 2 --timeline"));
    let disks: Vec<_> = chart.lines().filter(|line| line.contains("disk |")).collect();
    assert!(disks.len() == 3 && chart.contains('█'), "{chart}");

    let in_use = r#"cp /usr/bin/sleep .; ./sleep 60 & "$Q" program measure --rounds 1 ./sleep 0 2>&1; kill $!"#;
    assert!(sandbox.run(in_use).contains("hint: pages stay in memory"));

    let failed = sandbox.output(r#""$Q" program measure false"#);
    assert!(String::from_utf8_lossy(&failed.stderr).contains("(exit status: 1)\nhint: run it"));
}

#[test]
fn measure_touches_the_memory_that_a_cold_launch_will_fill() {
    let sandbox = Sandbox::new();
    sandbox.write("data", 16 * MIB);
    let program = "cksum data; grep VmHWM /proc/$PPID/status >peak";
    let said =
        sandbox.run(&format!(r#"$AS "$Q" program measure --rounds 1 sh -c '{program}' 2>&1"#));
    let peak = sandbox.run("cat peak");
    let kib: usize = peak.split_whitespace().nth(1).unwrap().parse().unwrap();
    assert!(kib * 1024 > (128 + 3 * 16) * MIB, "{peak}");

    // The sixth feature of a virtio balloon is free page reporting.
    let balloons = "grep -sh '^.....1' /sys/bus/virtio/drivers/virtio_balloon/*/features || true";
    if !sandbox.run(balloons).is_empty() {
        assert!(said.contains("hint: this VM hands free memory back"), "{said}");
    }
}
