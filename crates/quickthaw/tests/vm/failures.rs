//! Functions and guests that misbehave.

use serde_json::json;

use crate::support::*;

#[test]
fn each_failure_of_a_handler_is_named() {
    let home = Home::with_probe();
    let failures = [
        (json!({"do": "exit"}), "Runtime.ExitError: the runtime exited with status 3"),
        (json!({"do": "segfault"}), "killed by signal 11"),
        (json!({"do": "exhaust"}), "Runtime.OutOfMemory"),
        (json!({"do": "unencodable"}), "Runtime.MarshalError"),
        (json!({"do": "large", "bytes": 7 << 20}), "Function.ResponseSizeTooLarge"),
        (json!({"do": "power-off"}), "the VM ended unexpectedly"),
    ];
    for (event, cause) in failures {
        home.invoke("probe", &event, &[]).fails_with(cause);
    }
    let raised = home.invoke("probe", &json!({"do": "fail"}), &[]).fails_with("ValueError: no ");
    assert!(raised.stderr.contains("/var/task/app.py") && !raised.stderr.contains('\x1b'));
}

#[test]
fn a_flooded_log_is_cut_off() {
    let outcome = Home::with_probe().invoke("probe", &json!({"do": "flood", "mib": 4}), &[]).ok();
    assert!(outcome.stderr.len() < (1 << 20) + 1000);
    assert!(
        outcome.stderr.ends_with("warning: the log is cut off at its limit of 1048576 bytes\n")
    );
}

#[test]
fn garbage_from_a_guest_fails_only_its_invocation() {
    let home = Home::with_probe();
    let frames = [
        ("ffffff7f", "over the limit"),
        ("03000000fefefe", "no valid message"),
        ("0100000006", "out of turn"),
    ];
    for (hex, cause) in frames {
        home.invoke("probe", &json!({"do": "forge", "hex": hex}), &[]).fails_with(cause);
    }
    assert_eq!(home.invoke("probe", &json!({"do": "echo", "value": 1}), &[]).json(), 1);
}

#[test]
fn a_handler_that_hangs_times_out() {
    let home = Home::new();
    let folder =
        home.source("f", "def handler(event, context):\n    while 'end' not in event: pass\n");
    home.deploy("f", &folder, &["--timeout", "2"]).ok();
    home.invoke("f", &json!({}), &[]).fails_with("Sandbox.Timedout: timed out after 2 s");
}

#[test]
fn a_function_that_cannot_start_is_not_published() {
    let home = Home::new();
    let folder = home.source("f", "import absent\n");
    home.deploy("f", &folder, &[]).fails_with(
        "Runtime.ImportModuleError: Unable to import module 'app': No module named 'absent'",
    );
    assert_eq!(home.run(&["list", "--json"]).json(), json!([]));
}
