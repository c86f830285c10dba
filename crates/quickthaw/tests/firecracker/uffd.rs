//! `quickthaw snapshot serve-uffd`.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};

use serde_json::Value;

use crate::cgroup::Cgroup;
use crate::orchestrator::*;
use crate::support::*;

struct Handler {
    child: Child,
    socket: String,
}

impl Handler {
    fn start(plain: &Plain, options: &[&str]) -> Self {
        Self::of(plain.command("serve-uffd", options))
    }

    fn of(mut command: Command) -> Self {
        let socket = std::env::temp_dir()
            .join(format!("uffd-{}.sock", std::process::id()))
            .to_str()
            .unwrap()
            .to_owned();
        let mut child = spawn(command.args(["--socket", &socket]), b"");
        wait_for_stderr(&mut child, "Listening");
        Self { child, socket }
    }

    fn restore(&self, plain: &Plain) -> Vm {
        Vm::start(&[]).load(&plain.state, "Uffd", &self.socket)
    }

    /// Ends `vm`, and returns what the handler did for it.
    fn end(&mut self, vm: Vm) -> Value {
        drop(vm);
        let mut line = String::new();
        BufReader::new(self.child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap()
    }
}

impl Drop for Handler {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Records a run, and returns a handler that prefetches it.
fn records_and_then_prefetches(plain: &Plain) -> Handler {
    let faults = |handler: &mut Handler| {
        plain.evict();
        let mut vm = handler.restore(plain);
        vm.ask(SAMPLE);
        handler.end(vm)["demand_faults"].as_u64().unwrap()
    };
    let unaided = faults(&mut Handler::start(plain, &["--record", "--seconds", "600"]));
    let mut handler = Handler::start(plain, &[]);
    let prefetched = faults(&mut handler);
    eprintln!("reads on demand: unaided {unaided}, prefetched {prefetched}");
    assert!(prefetched * 2 < unaided);
    handler
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_vms_share_one_handler_and_end_with_it() {
    let plain = Plain::new();
    let mut handler = records_and_then_prefetches(&plain);
    UnixStream::connect(&handler.socket).unwrap().write_all(b"[{\"size\": true}]").unwrap();
    wait_for_stderr(&mut handler.child, "error: malformed userfaultfd handshake");

    let (mut ballooned, mut other) = (handler.restore(&plain), handler.restore(&plain));
    if bare::is_chosen() {
        eprintln!("the balloon was not tried: it needs a Linux guest");
    } else {
        use_the_balloon(&mut ballooned, &plain);
        assert!(handler.end(ballooned)["discarded_bytes"].as_u64().unwrap() > 0);
    }
    assert_eq!(other.ask(EVERYTHING), plain.sum);

    handler.child.kill().unwrap();
    eventually("the VM has ended", || other.child.try_wait().unwrap());
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_vms_are_served_or_killed_when_their_handler_is_short() {
    let plain = Plain::new();
    for is_short_of_threads in [false, true] {
        let handler = Handler::start(&plain, &[]);
        let pid = handler.child.id().to_string();
        let group = Cgroup::with_threads(10);
        if is_short_of_threads {
            std::fs::write(group.path().join("cgroup.procs"), &pid).unwrap();
        } else {
            run(Command::new("prlimit").args(["--nofile=64:64", "--pid", &pid])).ok();
        }
        // The load call of a VM that is neither served nor killed never returns.
        let load = |_| {
            let mut vm = Vm::start(&[]);
            let request = Vm::load_request(&plain.state, "Uffd", &handler.socket);
            let is_served = vm.try_call("PUT /snapshot/load", request).contains(" 204");
            if !is_served {
                eventually("the VM is killed", || vm.child.try_wait().unwrap());
            }
            is_served.then_some(vm)
        };
        let mut served: Vec<_> = (0..14).filter_map(load).collect();
        assert!((2..14).contains(&served.len()), "{}", served.len());
        assert_eq!(served[0].ask(EVERYTHING), plain.sum);
        drop(handler);
    }
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_recordings_survive_sigterm_to_their_handler() {
    for is_running in [false, true] {
        let plain = Plain::new();
        let mut handler = Handler::start(&plain, &["--record", "--seconds", "600"]);
        let mut vm = handler.restore(&plain);
        vm.ask(SAMPLE);
        let _running = is_running.then_some(vm);
        signal("TERM", handler.child.id());
        assert!(handler.child.wait().unwrap().success());
        assert!(
            plain.toolkit("inspect", &["--json"]).json()["loading_bytes"].as_u64()
                > Some(16_000_000)
        );
    }
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_is_learnt_by_its_handler() {
    let plain = Plain::new();
    let mut handler = Handler::start(&plain, &["--learn", "--seconds", "600"]);
    let [first, second] = [(); 2].map(|()| {
        let mut vm = handler.restore(&plain);
        vm.ask(SAMPLE);
        handler.end(vm)
    });
    assert_eq!([&first["action"], &second["action"]], ["recorded", "loaded"]);
    let faults = |report: &Value| report["demand_faults"].as_u64().unwrap();
    assert!(faults(&second) * 2 < faults(&first), "{first} {second}");

    // A miss brings its neighbours along.
    let mut vm = handler.restore(&plain);
    assert_eq!(vm.ask(EVERYTHING), plain.sum);
    let third = handler.end(vm);
    assert!(third["missed_bytes"].as_u64().unwrap() > 8 * 4096 * faults(&third), "{third}");
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_is_served_from_frames_on_a_slow_disk_even_if_they_are_damaged() {
    let (plain, home) = (Plain::new(), Home::new());
    let start = |request| {
        let mut command = plain.command("serve-uffd", &["--learn", "--seconds", "600"]);
        command.env("QUICKTHAW_HOME", &home.path);
        let mut handler = Handler::of(command);
        plain.evict();
        evict_data(&home.path);
        let mut vm = handler.restore(&plain);
        let answer = vm.ask(request);
        let read_bytes = quickthaw_sys::procfs::read_bytes(handler.child.id());
        handler.end(vm);
        (answer, read_bytes)
    };
    let sample = start(SAMPLE).0;
    let (_, plain_bytes) = start(SAMPLE);
    pretend_gp3(&home.path);
    let snapshots = home.path.join("snapshots");
    std::fs::remove_dir_all(&snapshots).unwrap();
    start(SAMPLE);
    let (answer, framed_bytes) = start(SAMPLE);
    assert_eq!(answer, sample);
    assert!(framed_bytes < plain_bytes * 3 / 4, "{framed_bytes} and {plain_bytes}");
    assert_eq!(start(EVERYTHING).0, plain.sum);

    let mut frames =
        snapshots.read_dir().unwrap().flatten().map(|it| it.path().join("auto.set.frames"));
    let frames = File::options().write(true).open(frames.find(|it| it.exists()).unwrap()).unwrap();
    frames.write_all_at(&[0xff; 64], 4200).unwrap();
    frames.set_len(frames.metadata().unwrap().len() - 1).unwrap();
    assert_eq!(start(EVERYTHING).0, plain.sum);
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_with_2_mib_pages_is_served() {
    const POOL: &str = "/proc/sys/vm/nr_hugepages";
    struct Reserved(String);
    impl Drop for Reserved {
        fn drop(&mut self) {
            std::fs::write(POOL, &self.0).unwrap();
        }
    }
    let before = Reserved(std::fs::read_to_string(POOL).unwrap());
    std::fs::write(POOL, (before.0.trim().parse::<u32>().unwrap() + 100).to_string()).unwrap();
    let plain = Plain::boot("2M");
    assert_eq!(records_and_then_prefetches(&plain).restore(&plain).ask(EVERYTHING), plain.sum);
}
