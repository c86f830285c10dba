//! Usage, input and output.

use std::os::unix::fs::symlink;

use serde_json::json;

use crate::support::*;

#[test]
fn wrong_usage_exits_with_2_and_writes_nothing() {
    let home = Home::new();
    let usages: [&[&str]; 7] = [
        &["deploy", "../escape", "."],
        &["deploy", "/absolute", "."],
        &["deploy", "f", ".", "--memory", "1"],
        &["deploy", "f", ".", "--env", "NOVALUE"],
        &["invoke", "f", "--strategy", "fastest"],
        &["invoke", "f", "--strategy", "faasnap,merge=many"],
        &["delete", ".."],
    ];
    for usage in usages {
        assert_eq!(home.run(usage).code, Some(2), "{usage:?}");
    }
    assert!(!home.path.join("functions").exists());
}

#[test]
fn bash_completes_a_flag_and_each_command_has_a_man_page() {
    let home = Home::new();
    let script = home.file("completions", home.run(&["completions", "bash"]).ok().stdout);
    let complete = r#"source "$0"; COMP_WORDS=(quickthaw invoke --str) COMP_CWORD=2
        _quickthaw quickthaw --str invoke; echo "${COMPREPLY[@]}""#;
    let offered = run(std::process::Command::new("bash").args(["-c", complete, &script]));
    assert_eq!(offered.ok().stdout, "--strategy\n");

    let folder = format!("{script}.man");
    home.run(&["man", &folder]).ok();
    let page = |name| std::fs::read_to_string(format!("{folder}/{name}.1")).unwrap();
    assert!(page("quickthaw").contains("quickthaw\\-invoke(1)"));
    assert!(page("quickthaw-snapshot-record").contains(".SH OPTIONS"));
    home.run(&["man", &script]).fails_with("completions");
}

#[test]
fn an_empty_store_has_no_functions() {
    let home = Home::new();
    assert_eq!(home.run(&["list", "--json"]).json(), json!([]));
    for command in ["invoke", "inspect", "delete"] {
        assert_eq!(
            home.run(&[command, "ghost"]).fails_with("ghost").stderr,
            "error: there is no function named ghost\nhint: `quickthaw list` shows the deployed ones\n"
        );
    }
}

#[test]
fn doctor_names_the_fix_for_each_lack() {
    let home = Home::new();
    assert_eq!(home.run(&["doctor", "--json"]).json()["ready"], true);
    let bare = run(home.command(&["doctor", "--json"]).env("PATH", "").env_remove("FIRECRACKER"));
    let report: serde_json::Value = serde_json::from_str(&bare.stdout).unwrap();
    assert_eq!((bare.code, &report["ready"]), (Some(1), &json!(false)));
    let checks = report["checks"].as_array().unwrap();
    assert!(checks.iter().all(|check| check["ok"] == true || check["fix"].is_string()));
    assert!(checks.iter().any(|check| check["fix"] == "sudo apt-get install qemu-system-x86"));
}

#[test]
fn doctor_tries_the_techniques_on_the_stores_own_file_system() {
    let home = Home::new();
    let is_ok = |store: &std::path::Path, name: &str| {
        let said = run(home.command(&["doctor", "--json"]).env("QUICKTHAW_HOME", store)).stdout;
        let report: serde_json::Value = serde_json::from_str(&said).unwrap();
        report["checks"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap()["ok"]
            == true
    };
    assert!(is_ok(&home.path, "eviction"));
    let in_memory = tempfile::tempdir_in("/dev/shm").unwrap();
    assert!(!is_ok(in_memory.path(), "eviction"));
    assert_eq!(in_memory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn an_unsupported_version_is_refused_by_name() {
    let home = Home::new();
    let binary = home.file("firecracker", "#!/bin/sh\necho Firecracker v1.7.0\n");
    run(std::process::Command::new("chmod").args(["+x", &binary])).ok();
    let folder = example("hello");
    let mut deploy =
        home.command(&["deploy", "f", folder.to_str().unwrap(), "--vmm", "firecracker"]);
    run(deploy.env("FIRECRACKER", binary)).fails_with("Firecracker 1.7.0 is not supported");
}

#[test]
fn bad_folders_are_refused_before_anything_runs() {
    let home = Home::new();
    let folder = home.source("f", "");
    symlink("/etc/passwd", folder.join("secret")).unwrap();
    home.deploy("f", &folder, &[]).fails_with("secret: this link leads out of the folder");
    std::fs::remove_file(folder.join("secret")).unwrap();
    run(std::process::Command::new("mkfifo").arg(folder.join("pipe"))).ok();
    home.deploy("f", &folder, &[]).fails_with("pipe: it is not a regular file");
    std::fs::remove_file(folder.join("pipe")).unwrap();
    std::fs::File::create(folder.join("huge")).unwrap().set_len(11 << 30).unwrap();
    home.deploy("f", &folder, &[]).fails_with("over the limit of 10 GiB");
    std::fs::remove_file(folder.join("huge")).unwrap();

    home.deploy("f", &folder.join("absent"), &[]).fails_with("absent: No such file");
    home.deploy("f", &folder, &["--handler", "nodot"])
        .fails_with("not of the form module.function");
    home.deploy("f", &folder, &["--package", "a b"]).fails_with("not the name of a Debian package");
    home.deploy("f", &folder, &["--kernel", &home.file("k", "text")])
        .fails_with("neither an ELF vmlinux nor a bzImage");
    let event = home.file("e.json", "{\n  \"a\": ,\n}");
    home.deploy("f", &folder, &["--event", &event])
        .fails_with("e.json is not valid JSON: expected value at line 2");
    assert_eq!(std::fs::read_dir(home.path.join("functions")).unwrap().count(), 0);
}

#[test]
fn events_and_results_pass_through_whole() {
    let home = Home::with_probe();
    let text = "{\"do\": \"echo\",\n\"value\": \"Zo\u{eb}\"}";
    let utf16 = home.file("an event, saved.json", saved_on_windows(text));
    let outcome = home.run(&["invoke", "probe", "--event", &utf16]).ok();
    assert_eq!((outcome.stdout.as_str(), outcome.stderr.as_str()), ("\"Zo\u{eb}\"\n", ""));

    let large = "x".repeat((6 << 20) - 100);
    assert!(home.invoke("probe", &json!({"do": "echo", "value": large}), &[]).json() == large);
    home.invoke("probe", &json!({"value": "x".repeat(6 << 20)}), &[])
        .fails_with("over the limit of 6291456 bytes");
    assert_eq!(
        home.invoke("probe", &json!({"do": "world"}), &[]).json(),
        json!({"write": "Read-only file system", "greeting": "a b,c=d", "blocked": [], "large_tmp": true})
    );
}

#[test]
fn inspect_accounts_for_all_of_memory_and_keeps_text_as_text() {
    let home = Home::with_probe();
    let page = home.file("map.html", "");
    let details = home.run(&["inspect", "probe", "--json", "--verify", "--html", &page]).json();
    let bytes = |value: &serde_json::Value| value.as_u64().unwrap();
    let memory = home.version_folder("probe", 1).join("memory").metadata().unwrap().len();
    assert_eq!(details["sets"].as_object().unwrap().values().map(bytes).sum::<u64>(), memory);
    assert!(bytes(&details["stored_bytes"]) < 256 << 20);
    assert_eq!(details["environment"], json!(["GREETING"]));
    assert_eq!(home.run(&["list", "--json"]).json()[0]["vmm"], vmm());

    // A warning quotes the store's path, and so brings it into the page.
    let hostile = home.folder.path().join("<script>\"");
    std::fs::rename(&home.path, &hostile).unwrap();
    std::fs::remove_file(hostile.join("functions/probe/1/derived/profile")).unwrap();
    run(home.command(&["inspect", "probe", "--html", &page]).env("QUICKTHAW_HOME", hostile)).ok();
    let html = std::fs::read_to_string(page).unwrap();
    assert!(
        html.contains("&lt;script&gt;&quot;")
            && !html.contains("<script")
            && html.contains("A cold restore")
    );
}

#[test]
fn a_firecracker_that_is_passed_over_is_named_with_the_reason() {
    let home = Home::new();
    let stub = home.file("firecracker", "#!/bin/sh\necho Firecracker v0.1.0\n");
    run(std::process::Command::new("chmod").args(["+x", &stub])).ok();
    let mut deploy = home.command(&["deploy", "f", "/absent"]);
    let warned = run(deploy.env("FIRECRACKER", &stub)).fails_with("/absent").stderr;
    let reason = "Firecracker 0.1.0 is not supported";
    assert!(warned.contains(&format!("Firecracker is passed over: {reason}\nhint: ")), "{warned}");
    run(deploy.env("QEMU", "/absent")).fails_with(reason).fails_with("QEMU names /absent");
}

#[test]
fn the_verbose_flag_shows_the_phases_of_a_start() {
    let home = Home::with_probe();
    let event = json!({"do": "echo", "value": 1});
    assert_eq!(home.invoke("probe", &event, &[]).ok().stderr, "");
    let verbose = home.invoke("probe", &event, &["--verbose"]).ok();
    assert_eq!(verbose.stdout, "1\n");
    for phase in ["check", "vmm", "load", "connect", "execute"] {
        assert!(verbose.stderr.contains(&format!("phase=\"{phase}\" ms=")), "{}", verbose.stderr);
    }
}
