//! A program cannot tell that it was launched through Quickthaw, recorded or not.

use std::os::unix::process::ExitStatusExt;

use crate::sandbox::{Recorder, Sandbox, with_each_recorder};

with_each_recorder!(
    the_process_is_the_same,
    the_exit_status_is_the_same,
    job_control_and_the_terminal_work,
    a_closed_pipe_is_seen_while_the_program_runs,
);

const NO_CHILD: &str = r#"python3 -Sc 'import os
try: print(os.waitpid(-1, os.WNOHANG))
except ChildProcessError: print("no child")'"#;

fn the_process_is_the_same(sandbox: &Sandbox) {
    let probes = [
        (
            "--ignore-signal=PIPE,CHLD --block-signal=USR1",
            "grep -E '^S..(Pnd|Blk|Ign)' /proc/self/status",
        ),
        ("--default-signal --block-signal=CHLD", "grep -E '^S..(Pnd|Blk|Ign)' /proc/self/status"),
        ("", "ls /proc/self/fd <&- 2>&- 7</dev/null"),
        ("A-B=1", "cat /proc/self/environ /proc/self/cmdline -- /dev/null"),
        ("", r#"printf '[%s]' '' --record "$(printf '\377')""#),
        ("", NO_CHILD),
    ];
    sandbox.learn("-- true");
    for (setting, probe) in probes {
        let plain = sandbox.run(&format!("$AS env {setting} {probe}"));
        for mode in
            [r#""$RUN" --profile p"#, r#""$Q" run --profile p"#, r#""$RUN" --profile q --record"#]
        {
            let script = format!(r#"$AS env {setting} {mode} -- {probe}"#);
            assert_eq!(sandbox.run(&script), plain, "{script}");
        }
    }
    let pids = sandbox.run(r#"echo $$; exec $AS "$Q" run --record -- sh -c 'echo $$'"#);
    assert_eq!(pids.lines().next(), pids.lines().nth(1));
}

fn the_exit_status_is_the_same(sandbox: &Sandbox) {
    let status =
        |command| sandbox.output(&format!(r#"exec $AS "$Q" run --record -- {command}"#)).status;
    assert_eq!(status("sh -c 'exit 42'").code(), Some(42));
    assert_eq!(status("sh -c 'kill -TERM $$; sleep 9'").signal(), Some(15));
    assert_eq!(status("sh -c 'trap \"exit 7\" USR1; kill -USR1 $$'").code(), Some(7));
    assert_eq!(status("no-such-program").code(), Some(127));
    assert_eq!(status("/dev/null").code(), Some(126));
}

fn job_control_and_the_terminal_work(sandbox: &Sandbox) {
    let shown = sandbox.run(
        r#"$AS python3 -c 'import os, pty, signal, sys, time
pid, terminal = pty.fork()
if pid == 0:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.execv(sys.argv[1], ["q", "run", "--record", "--", "sh", "-c", "kill -STOP $$; : >on; tty; exec cat"])
print(os.WIFSTOPPED(os.waitpid(pid, os.WUNTRACED)[1]))
time.sleep(0.1)
print(os.path.exists("on"))
os.kill(pid, signal.SIGCONT)
print(os.read(terminal, 9).decode())
os.write(terminal, b"\x03")
print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))' "$Q""#,
    );
    assert_eq!(shown, "True\nFalse\n/dev/pts/\n-2\n");
}

/// The program waits for its reader to see the end, and the recorder outlasts the timeout.
fn a_closed_pipe_is_seen_while_the_program_runs(sandbox: &Sandbox) {
    let shown = sandbox.run(
        r#"mkfifo seen
        $AS "$RUN" --quiet-for 99 -- sh -c 'exec >&- 2>&- 7>&-; read x <seen' 2>&1 7>&1 |
            { timeout 20 cat && echo closed; echo >seen; }"#,
    );
    assert_eq!(shown, "closed\n");
}

#[test]
#[ignore = "needs root"]
fn root_pid_1_of_a_container_finds_no_child() {
    let sandbox = Sandbox::with(Recorder::Ebpf);
    let contained = |command: &str| {
        sandbox.run(&format!(r#"unshare --pid --fork --mount-proc "$RUN" --profile p {command}"#))
    };
    assert_eq!(contained(&format!("-- {NO_CHILD}")), "no child\n");
    assert!(sandbox.profile().bytes() > 0);
    assert_eq!(contained("-- sh -c 'echo $$'"), "1\n");
    sandbox.run("rm p");
    sandbox.learn("-- true");
    assert_eq!(contained(&format!("-- {NO_CHILD}")), "no child\n");
}
