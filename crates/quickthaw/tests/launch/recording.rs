//! What ends up in a profile, and when a recording ends.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Stdio;

use quickthaw_prefetch::lookup::LookupKind::{Link, List, Resolve};

use crate::sandbox::{MIB, Recorder, Sandbox, eventually, with_each_recorder};

with_each_recorder!(
    cached_pages_are_recorded_in_order_of_first_use,
    lookups_are_recorded_found_or_not,
    the_loader_and_children_are_in_and_strangers_are_out,
    odd_names_round_trip,
    noise_is_dropped,
    a_launch_ends_by_time_quiet_or_readiness,
);

fn cached_pages_are_recorded_in_order_of_first_use(sandbox: &Sandbox) {
    ["read", "mapped", "last"].iter().for_each(|name| sandbox.write(name, 32 * MIB));
    sandbox.launch(
        r#"-- python3 -Sc 'import mmap, os
os.pread(os.open("read", 0), 8192, 4096 * 100)
with mmap.mmap(os.open("mapped", 0), 0, prot=mmap.PROT_READ) as memory: memory[4096 * 5000]
last = os.open("last", 0); os.lseek(last, 4096 * 7, 0); os.read(last, 1)'"#,
    );
    let pages = |name| sandbox.recorded_pages(name).iter().flat_map(|r| r.start..r.end).collect();
    let [read, mapped, last]: [Vec<u64>; 3] = ["read", "mapped", "last"].map(pages);
    assert_eq!((read, last), (vec![100, 101], vec![7]));
    // The kernel maps a page together with its folio, which has at most 512.
    assert!(mapped.contains(&5000) && mapped.len() <= 512, "{mapped:?}");
    let profile = sandbox.profile();
    let mut order: Vec<_> = profile.extents.iter().map(|e| profile.files[e.file].name()).collect();
    order.retain(|path| path.starts_with(sandbox.path("")));
    order.dedup();
    assert_eq!(order, ["read", "mapped", "last"].map(|name| sandbox.path(name)));
}

fn lookups_are_recorded_found_or_not(sandbox: &Sandbox) {
    sandbox.run("mkdir -p folder/inner; ln -s folder link");
    sandbox
        .launch("-- sh -c 'test -e missing; readlink link; ls folder; cd folder; test -d inner'");
    let lookups = sandbox.profile().lookups;
    let wanted =
        [("missing", Resolve), ("link", Link), ("folder", List), ("folder/inner", Resolve)];
    let places = wanted.map(|(name, kind)| {
        lookups.iter().position(|l| l.path() == sandbox.path(name) && l.kind == kind).expect(name)
    });
    assert!(places.is_sorted());
}

fn the_loader_and_children_are_in_and_strangers_are_out(sandbox: &Sandbox) {
    ["ours", "theirs"].iter().for_each(|name| sandbox.write(name, 4096));
    sandbox.run(
        r#"mkfifo started read
        (cat started theirs >/dev/null; : >read) &
        $AS "$Q" run --profile p -- sh -c ': >started; cat read; (cksum ours)'"#,
    );
    let files: Vec<PathBuf> = sandbox.profile().files.iter().map(|f| f.name().into()).collect();
    let has = |start| files.iter().any(|f| f.file_name().unwrap().as_bytes().starts_with(start));
    let names = [&b"ld-"[..], b"libc", b"cksum", b"ours", b"theirs", b"quickthaw"];
    assert_eq!(names.map(has), [true, true, true, true, false, false], "{files:?}");
}

fn odd_names_round_trip(sandbox: &Sandbox) {
    let long: PathBuf = std::iter::repeat_n("n".repeat(255), 12).collect();
    let odd = [&b"new\nline"[..], b"\xff\xfe", br"back\012slash"].map(OsStr::from_bytes);
    let names =
        odd.map(PathBuf::from).into_iter().chain([long]).map(|name| sandbox.path("odd").join(name));
    let names: Vec<_> = names.inspect(|name| sandbox.write(name, 4096)).collect();
    sandbox.learn(
        r#"-- python3 -Sc 'import mmap, os
for folder, _, names in os.walk(b"odd"):
    for name in names: mmap.mmap(os.open(folder + b"/" + name, 0), 0, prot=mmap.PROT_READ)[0]'"#,
    );
    let shown = sandbox.run(r#""$Q" program inspect --json ./p"#);
    assert!([r"new\nline", r"\\xff\\xfe", r"back\\\\012"].iter().all(|name| shown.contains(name)));
    names.iter().for_each(|name| sandbox.evict(name));
    sandbox.replay_until("", || names.iter().all(|name| !sandbox.cached_pages(name).is_empty()));
}

fn noise_is_dropped(sandbox: &Sandbox) {
    ["always", "twice", "once"].iter().for_each(|name| sandbox.write(name, 4096));
    for files in ["always twice", "always once", "always twice"] {
        sandbox.launch(&format!("-- cksum {files}"));
    }
    let kept = ["always", "twice", "once"].map(|name| !sandbox.recorded_pages(name).is_empty());
    assert_eq!(kept, [true, true, false]);
    assert!(sandbox.profile().lookups.iter().all(|lookup| lookup.path() != sandbox.path("once")));
}

fn a_launch_ends_by_time_quiet_or_readiness(sandbox: &Sandbox) {
    sandbox.write("early", 4096);
    for (limits, announces) in
        [("1 --quiet-for 999", false), ("999 --quiet-for 1", false), ("999 --quiet-for 999", true)]
    {
        sandbox.run("rm -f p up");
        let server = "sh -c 'cksum early >/dev/null; : >up; exec cat'";
        let script = format!(r#"exec $AS "$Q" run --profile p --record-for {limits} -- {server}"#);
        let mut server = sandbox.shell(&script).stdin(Stdio::piped()).spawn().unwrap();
        eventually(|| sandbox.path("up").exists());
        if announces {
            sandbox.run(&format!(r#"test ! -e p; "$Q" program ready {}; test -e p"#, server.id()));
        }
        eventually(|| sandbox.path("p").exists());
        assert_eq!(sandbox.recorded_pages("early").pages(), 1);
        let status = format!("/proc/{}/status", server.id());
        assert!(std::fs::read_to_string(status).unwrap().contains("TracerPid:\t0\n"));
        assert!(server.try_wait().unwrap().is_none() && server.wait().unwrap().success());
    }
}

#[test]
#[ignore = "needs root"]
fn root_lost_events_are_reported() {
    let sandbox = Sandbox::with(Recorder::Ebpf);
    // The recorder stands still while more paths are looked up than its buffer holds.
    sandbox.launch(
        r#"-- python3 -Sc 'import os, signal
recorder = int(open("/proc/self/status").read().split("TracerPid:")[1].split()[0])
assert recorder > 0
os.kill(recorder, signal.SIGSTOP)
for n in range(10000): os.path.exists("/missing" * 400)
os.kill(recorder, signal.SIGCONT)'"#,
    );
    let lost = sandbox.learned().lost_events;
    let said = sandbox.run(r#""$Q" program inspect ./p 2>&1; "$Q" program inspect --json ./p"#);
    assert!(lost > 0 && said.contains(&format!("{lost} eBPF events were lost")), "{said}");
    assert!(said.contains("\"lost_events\""), "{said}");
}

#[test]
#[ignore = "needs root"]
fn root_an_ordinary_user_records_other_users_files_and_keeps_setuid() {
    // The usual sandbox may lie where nobody else can go.
    let shown = Sandbox::new().run(
        r#"folder=$(mktemp -d -p /var/tmp); trap 'rm -rf "$folder"' EXIT; cd "$folder"
        chmod 777 .; cp "$Q" /usr/bin/id .; chmod u+s id
        QUICKTHAW_HOME=$folder/home setpriv --reuid 65534 --regid 65534 --clear-groups \
            ./quickthaw run --profile p -- sh -c './id -u; /usr/bin/id -u'
        "$Q" program inspect ./p"#,
    );
    assert!(shown.starts_with("0\n65534\n") && shown.contains("with ptrace"), "{shown}");
    assert!(shown.contains("/libc.so"), "{shown}");
}
