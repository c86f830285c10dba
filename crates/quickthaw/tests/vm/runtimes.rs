//! Dependencies and runtime clients. Tests named `online_*` need the package mirrors.

use std::process::Command;

use serde_json::json;

use crate::support::*;

#[test]
fn online_the_unmodified_awslambdaric_installs_from_utf_16_and_runs_with_its_hooks() {
    let home = Home::new();
    let read = |name| std::fs::read_to_string(fixture("ric").join(name)).unwrap();
    let folder = home.source("ric", &read("app.py"));
    home.file("ric/bootstrap", read("bootstrap"));
    home.file("ric/requirements.txt", saved_on_windows(&read("requirements.txt")));
    home.deploy("ric", &folder, &[]).ok();
    let outcome = home.invoke("ric", &json!({"divisor": 5}), &[]);
    assert_eq!(outcome.stderr, "a log line\n");
    let (mut first, mut second) = (outcome.json(), home.invoke("ric", &json!({}), &[]).json());
    assert_ne!(first["random"].take(), second["random"].take());
    assert_eq!(
        first,
        json!({"quotient": 2, "client": true, "history": ["before", "after"], "name": "ric", "random": null})
    );
    home.invoke("ric", &json!({"divisor": 0}), &[]).fails_with("ZeroDivisionError");
}

#[test]
fn online_a_shell_bootstrap_runs_with_a_debian_package_two_cpus_and_a_given_kernel() {
    let (home, donor) = (Home::new(), Home::with_probe());
    let kernel = donor.version_folder("probe", 1).join("vmlinux");
    home.deploy(
        "sh",
        &fixture("shell"),
        &["--package", "jq", "--vcpus", "2", "--kernel", kernel.to_str().unwrap()],
    )
    .ok();
    assert_eq!(
        home.invoke("sh", &json!([1]), &[]).json(),
        json!({"count": 1, "cpus": 2, "event": [1]})
    );
}

#[test]
fn the_standard_library_is_whole() {
    let code = "import importlib.util, sys\ndef handler(event, context):\n    \
        import bz2, ctypes, curses, dbm.gnu, lzma, readline, sqlite3, ssl, venv, zoneinfo\n    \
        zoneinfo.ZoneInfo('Europe/Athens')\n    \
        assert ssl.create_default_context().get_ca_certs()\n    \
        return sorted(m for m in sys.stdlib_module_names if m[0] != '_' and not importlib.util.find_spec(m))\n";
    let home = Home::new();
    home.deploy("f", &home.source("f", code), &["--timeout", "120"]).ok();
    let for_windows_or_a_screen =
        json!(["idlelib", "msvcrt", "nt", "tkinter", "turtledemo", "winreg", "winsound"]);
    assert_eq!(home.invoke("f", &json!({}), &[]).json(), for_windows_or_a_screen);
}

#[test]
fn online_no_code_of_a_dependency_runs_on_the_host() {
    let home = Home::new();
    let marker = home.folder.path().join("ran");
    let payload = format!("open({marker:?}, 'w')\n");
    let folder = home.source("f", &payload);
    for name in ["f/evil/setup.py", "f/sitecustomize.py", "f/pip/__main__.py", "f/runpy.py"] {
        home.file(name, &payload);
    }
    home.file("f/requirements.txt", "./evil\n");
    home.deploy("f", &folder, &[]).fails_with("building evil.tar in a guest failed");

    home.file("f/requirements.txt", "# fine\nnot a requirement!\n");
    home.deploy("f", &folder, &[]).fails_with("line 2 of requirements.txt");
    assert!(!marker.exists());
}

#[test]
#[ignore = "needs root"]
fn root_online_an_ordinary_user_deploys_and_invokes_the_pillow_example() {
    // The checkout may be closed to other users, so everything is copied out.
    let folder = tempfile::tempdir_in("/var/tmp").unwrap();
    run(Command::new("cp")
        .args(["-r", env!("CARGO_BIN_EXE_quickthaw")])
        .arg(example("thumbnail"))
        .arg(folder.path()))
    .ok();
    run(Command::new("chown").args(["-R", "65534:65534"]).arg(folder.path())).ok();
    let as_nobody = |arguments: &[&str]| {
        let mut command = Command::new("setpriv");
        command
            .args(["--reuid=65534", "--regid=65534", "--clear-groups", "./quickthaw"])
            .args(arguments);
        run(command
            .current_dir(folder.path())
            .env("HOME", folder.path())
            .env_remove("QUICKTHAW_HOME")
            .env_remove("XDG_DATA_HOME"))
    };
    let deploy = as_nobody(&[
        "deploy",
        "t",
        "thumbnail",
        "--event",
        "thumbnail/sample.json",
        "--vmm",
        "qemu",
    ])
    .ok();
    assert!(deploy.stderr.contains("recorded with mincore"), "{}", deploy.stderr);
    for strategy in STRATEGIES {
        let outcome = as_nobody(&[
            "invoke",
            "t",
            "--event",
            "thumbnail/event.json",
            "--cold",
            "--strategy",
            strategy,
        ]);
        assert_eq!(outcome.stderr.contains("from the mincore recorder"), strategy == "snapbpf");
        assert_eq!(outcome.json()["width"], 96);
    }
    as_nobody(&["delete", "t"]).ok();
}
