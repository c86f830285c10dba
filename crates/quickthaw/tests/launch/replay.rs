//! What a later launch loads. The program reads nothing, so whatever arrives was prefetched.

use quickthaw_prefetch::PageRange;
use quickthaw_reclaim::despite_reclaim;
use quickthaw_sys::envelope::Format;

use crate::sandbox::{MIB, Recorder, Sandbox};

#[test]
fn recorded_pages_are_loaded_and_no_others() {
    despite_reclaim(|| {
        let sandbox = Sandbox::new();
        sandbox.write("data", 16 * MIB);
        sandbox.learn(
            r#"-- python3 -Sc 'import os; os.pread(os.open("data", 0), 4096 * 50, 4096000)'"#,
        );
        let wanted = PageRange::new(1000, 1050);
        for launcher in [r#""$RUN""#, r#""$Q" run"#, r#""$RUN" --sorted"#] {
            sandbox.evict("data");
            let idle = format!("{launcher} --profile p -- cat");
            sandbox.idle_until(&idle, || sandbox.cached_pages("data") == wanted.into());
        }
    });
}

#[test]
fn one_64_mib_extent_becomes_resident() {
    despite_reclaim(|| {
        let sandbox = Sandbox::new();
        sandbox.write("data", 64 * MIB);
        sandbox.learn(r#"-- python3 -Sc 'import os; os.read(os.open("data", 0), 64 << 20)'"#);
        assert_eq!(sandbox.recorded_pages("data").ranges(), [PageRange::new(0, 16384)]);
        sandbox.evict("data");
        sandbox.replay_until("", || sandbox.cached_pages("data").pages() == 16384);
    });
}

#[test]
fn five_thousand_files_load_with_64_descriptors() {
    let sandbox = Sandbox::new();
    let names: Vec<_> = (0..5000).map(|n| format!("many/{n}")).collect();
    names.iter().for_each(|name| sandbox.write(name, 10));
    sandbox.run(r#"ulimit -n 64; $AS "$Q" run --profile p -- cat many/* >/dev/null; sync -f ."#);
    // As if it had been recorded three times, which would take three times as long.
    let mut learned = sandbox.learned();
    learned.profile.runs = 3;
    learned.save(&sandbox.path("p")).unwrap();
    names.iter().for_each(|name| sandbox.evict(name));
    let mut missing = names.clone();
    sandbox.replay_until("ulimit -n 64;", || {
        missing.retain(|name| sandbox.cached_pages(name).is_empty());
        missing.is_empty()
    });
}

#[test]
#[ignore = "needs root"]
fn root_a_profile_larger_than_the_cgroup_loads_what_fits() {
    let sandbox = Sandbox::with(Recorder::Ebpf);
    sandbox.write("data", 128 * MIB);
    sandbox.learn("-- cksum data");
    sandbox.evict("data");
    // A sorted prefetch is over when the program starts.
    let events = sandbox.run(
        r#"if [ -d /sys/fs/cgroup/memory ]; then
            parent=/sys/fs/cgroup/memory$(sed -n 's/^[0-9]*:memory://p' /proc/self/cgroup)
            limit=memory.limit_in_bytes events=memory.oom_control
        else
            parent=/sys/fs/cgroup limit=memory.max events=memory.events
        fi
        group=$parent/quickthaw-test-$$
        mkdir "$group"; trap 'until rmdir "$group" 2>/dev/null; do sleep 0.1; done' EXIT
        echo 48M >"$group/$limit"
        sh -c 'echo $$ >"$0/cgroup.procs"; exec "$Q" run --profile p --sorted -- true' "$group"
        cat "$group/$events""#,
    );
    assert!(events.contains("oom_kill 0\n"), "{events}");
    let cached = sandbox.cached_pages("data");
    // It is the start of the profile, of which the host may have reclaimed a little.
    assert!(cached.pages() >= 1024 && !(6144..32768).any(|it| cached.contains(it)), "{cached:?}");
}
