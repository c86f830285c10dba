//! Deploys under the restrictions that systemd puts on a unit with `DynamicUser`.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::support::*;

/// Runs `deploy` as the last arguments of `wrapper`.
fn wrapped(wrapper: &mut Command, deploy: &Command) -> Outcome {
    let settings = deploy.get_envs().filter_map(|(name, value)| Some((name, value?)));
    run(wrapper.arg(deploy.get_program()).args(deploy.get_args()).envs(settings))
}

#[test]
fn an_archive_deploys_where_openat2_is_refused() {
    let home = Home::new();
    let code = "def handler(event, context):\n    return open('/var/task/link/data').read()\n";
    let folder = home.source("f", code);
    home.file("f/deep/er/data", "whole");
    std::os::unix::fs::symlink("deep/../deep/er", folder.join("link")).unwrap();
    let (archive, trace) = (folder.with_extension("tar"), folder.with_extension("trace"));
    run(Command::new("tar").arg("-cf").arg(&archive).arg("-C").arg(&folder).arg(".")).ok();
    let mut strace = Command::new("strace");
    strace.args(["--trace=openat2", "--inject=openat2:error=ENOSYS", "-o"]).arg(&trace);
    wrapped(&mut strace, &home.deploy_command("f", &archive, &[])).ok();
    assert!(fs::read_to_string(trace).unwrap().contains("(INJECTED)"));
    assert_eq!(home.invoke("f", &json!({}), &[]).json(), "whole");
}

#[test]
#[ignore = "needs root"]
fn root_a_store_mounted_noexec_is_named_as_the_cause() {
    // Other tests share the image cache, so this deploy must not be the one that builds it.
    Home::with_probe();
    let home = Home::new();
    let script = r#"mount --bind -o noexec "$0" "$0" && exec "$@""#;
    let mut unshare = Command::new("unshare");
    // Only the part that is run: files are linked from the rest, which a new mount would prevent.
    let python = home.path.join("cache/debian-trixie-1/tree");
    unshare.args(["--mount", "sh", "-c", script]).arg(python);
    wrapped(&mut unshare, &home.deploy_command("f", &example("hello"), &[]))
        .fails_with("its file system is mounted noexec");
}
