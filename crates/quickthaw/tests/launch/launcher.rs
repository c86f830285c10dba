//! `quickthaw-run`: what it does by itself, and what it hands over.

use std::fs;

use crate::sandbox::{LAUNCHER, MIB, Sandbox, eventually};

#[test]
fn it_is_small_and_static_and_replays_without_quickthaw() {
    let launcher = fs::read(LAUNCHER).unwrap();
    assert!(launcher.len() < 128 << 10, "it outgrows one request: {}", launcher.len());
    let sandbox = Sandbox::new();
    sandbox.write("data", MIB);
    sandbox.learn("-- cksum data");
    sandbox.evict("data");
    sandbox.run(r#"cp "$RUN" alone"#);
    let strace = "strace -f -o calls -e trace=execve,openat,open -e status=successful";
    let script = format!("{strace} ./alone --quiet-for 0.5 --profile=p cat");
    sandbox.idle_until(&script, || sandbox.cached_pages("data").pages() == 256);
    let calls = fs::read_to_string(sandbox.path("calls")).unwrap();
    let before_the_program = calls.split("execve(\"/usr/bin/cat").next().unwrap();
    assert!(!before_the_program.contains("ld.so.cache\", O_RDONLY|O_CLOEXEC"), "{calls}");
    assert_eq!(calls.matches("execve(\"").count(), 2, "{calls}");

    let unlearned = sandbox.output("./alone echo started");
    let warning = String::from_utf8(unlearned.stderr).unwrap();
    assert_eq!((&unlearned.stdout[..], warning.lines().count()), (&b"started\n"[..], 1));
    assert!(warning.contains("`quickthaw` is neither beside"), "{warning}");
}

#[test]
fn the_first_wave_is_asked_for_before_the_exec() {
    let sandbox = Sandbox::new();
    sandbox.run("cp /usr/bin/true tool");
    sandbox.learn("-- ./tool");
    // Only the process that becomes the program is traced.
    let calls =
        sandbox.run(r#"strace -y -e trace=fadvise64,execve "$RUN" --profile p ./tool 2>&1"#);
    let wave = calls.find("/tool>, 0, ").expect(&calls);
    assert!(wave < calls.find("execve(\"./tool").unwrap(), "{calls}");
}

#[test]
fn the_helper_leaves_one_cpu_to_the_program_which_keeps_them_all() {
    let sandbox = Sandbox::new();
    sandbox.learn("-- nproc");
    let cpus: usize = sandbox.run("nproc").trim().parse().unwrap();
    let strace = "strace -fv -o calls -e trace=sched_setaffinity";
    assert_eq!(sandbox.run(&format!(r#"{strace} "$RUN" --profile p nproc"#)), format!("{cpus}\n"));
    let calls = fs::read_to_string(sandbox.path("calls")).unwrap();
    let set = calls.split(['[', ']']).nth(1).expect(&calls);
    assert_eq!(set.split_whitespace().count(), cpus - 1, "{calls}");
}

#[test]
fn it_finds_and_fails_as_a_shell_does() {
    let sandbox = Sandbox::new();
    sandbox.learn("-- true");
    sandbox.run("mkdir a b; echo 'echo $0 $1' | tee a/tool >b/tool; chmod +x b/tool");
    assert_eq!(sandbox.run(r#"PATH=missing:a:b "$RUN" --profile p tool x"#), "b/tool x\n");
    let status = |words| sandbox.output(&format!(r#""$RUN" --profile p {words}"#)).status.code();
    let wrong = ["a/tool", "no-such-program", "--quiet-for 0 true", "--no-such-option true", ""];
    assert_eq!(wrong.map(status), [126, 127, 2, 2, 2].map(Some));
    assert!(sandbox.run(r#""$RUN" --version"#).starts_with("quickthaw-run "));
}

#[test]
fn a_profile_of_version_1_is_given_a_plan_and_loses_nothing() {
    let sandbox = Sandbox::new();
    let sample = "v1/program-profile";
    fs::copy(quickthaw_formats::path(sample), sandbox.path("p")).unwrap();
    let mut old = sandbox.learned();
    old.outdated = false;
    // Version 2 adds four empty fields.
    let body = postcard::to_stdvec(&old).unwrap();
    let body = &body[..body.len() - 4];
    let length = u32::try_from(body.len()).unwrap().to_le_bytes();
    let stored = [b"QTLAUNCH\x01\0\0\0", &length[..], blake3::hash(body).as_bytes(), body].concat();
    fs::write(sandbox.path("p"), stored).unwrap();
    assert_eq!(sandbox.learned(), old);
    sandbox.run(r#""$RUN" --profile p true"#);
    eventually(|| fs::read(sandbox.path("p")).unwrap().windows(8).any(|at| at == b"QTLNPLAN"));
    let new = sandbox.learned();
    assert_eq!((new.key, new.profile, new.disk), (old.key, old.profile, old.disk));
}

#[test]
fn a_damaged_plan_is_made_again() {
    let sandbox = Sandbox::new();
    sandbox.write("data", MIB);
    sandbox.learn("-- cksum data");
    let (learned, whole) = (sandbox.learned(), fs::read(sandbox.path("p")).unwrap());
    let (last, start) = whole.split_last().unwrap();
    for damaged in [start.to_vec(), [start, &[!last]].concat()] {
        fs::write(sandbox.path("p"), &damaged).unwrap();
        assert_eq!(sandbox.run(r#""$RUN" --profile p echo started"#), "started\n");
        eventually(|| fs::read(sandbox.path("p")).unwrap() != damaged);
        eventually(|| !sandbox.path(".p.recording").exists());
        assert_eq!(sandbox.learned(), learned);
    }
}
