//! An ordinary user runs a binary that has been given capabilities, as `doctor` advises.

use crate::sandbox::Sandbox;

const NO_CAPABILITIES: &str = "CapInh:\t0\nCapPrm:\t0\nCapEff:\t0\nCapAmb:\t0\n";
const SHOW_CAPABILITIES: &str = r"sed -En 's/^(Cap[^B].*\t)0+/\10/p' /proc/self/status";

/// Runs `script` as nobody, beside `./q`, which has `capabilities`, and `./id`, which is setuid.
fn as_nobody(capabilities: &str, script: &str) -> String {
    // The usual sandbox may lie where nobody else can go.
    let setup = r#"dir=$(mktemp -d -p /var/tmp); cd "$dir"
        # A recorder may still be writing its profile.
        trap 'rm -rf "$dir" 2>/dev/null || { sleep 1; rm -rf "$dir"; }' EXIT
        chmod 777 .; cp "$Q" q; cp /usr/bin/id .; chmod u+s id; setcap "$CAPABILITIES=ep" q
        QUICKTHAW_HOME=$dir/home setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec "$SCRIPT""#;
    let sandbox = Sandbox::new();
    let mut shell = sandbox.shell(setup);
    let output = shell.env("CAPABILITIES", capabilities).env("SCRIPT", script).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs root"]
fn root_a_launch_is_recorded_and_the_program_neither_gains_nor_loses_anything() {
    // One capability is too few for eBPF, as both are on an old kernel.
    for (capabilities, recorder) in [("cap_bpf,cap_perfmon", "ebpf"), ("cap_perfmon", "ptrace")] {
        let shown = as_nobody(
            capabilities,
            &format!(
                r"./q run --profile p -- {SHOW_CAPABILITIES}
                test -e p
                LD_LIBRARY_PATH=/a TMPDIR=/b ./q run --profile p -- printenv LD_LIBRARY_PATH TMPDIR
                ./q run --profile setuid -- sh -c 'exec ./id -u'
                ./q program inspect ./p"
            ),
        );
        assert!(shown.starts_with(&format!("{NO_CAPABILITIES}/a\n/b\n0\n")), "{shown}");
        assert!(
            shown.contains(&format!("with {recorder}")) && shown.contains("/libc.so"),
            "{shown}"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn root_the_toolkit_traces_and_passes_no_capability_on() {
    let shown = as_nobody(
        "cap_bpf,cap_perfmon",
        &format!(
            r#"LD_LIBRARY_PATH=/a ./q snapshot exec -- sh -c '
                sh -c "$0"; echo $LD_LIBRARY_PATH
                grep CapPrm /proc/$(sed -n "s/^TracerPid:.//p" /proc/$$/status)/status
            ' "{SHOW_CAPABILITIES}" 2>/dev/null
            mkfifo up
            python3 -Sc 'import ctypes, time
ctypes.CDLL(None).prctl(0x59616d61, ctypes.c_long(-1))  # Yama lets anyone trace it.
open("up", "w").close(); time.sleep(60)' & cat up
            ./q snapshot attach --pid $! 2>&1 | {{ head -1; kill $!; }}"#
        ),
    );
    assert_eq!(shown, format!("{NO_CAPABILITIES}/a\nCapPrm:\t0000000000000000\nattached\n"));
}
