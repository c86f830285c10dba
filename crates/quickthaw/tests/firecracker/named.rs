//! Named snapshots of the guest with no kernel, which any KVM runs. The test drives its devices.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use quickthaw_bare::{EVERYTHING, IMAGE_PAGE, peek, play, poke};
use quickthaw_prefetch::identity::Seal;
use quickthaw_sys::procfs;
use serde_json::{Value, json};

use crate::orchestrator::{MEMORY_MIB, Plain, Vm, evict_data, firecracker, pretend_gp3};
use crate::support::*;

const DRIVE_BYTES: usize = 1 << 20;
const HIGH_MEMORY: u64 = 1 << 32;

/// A virtio device, whose first queue has one chain of descriptors.
#[derive(Clone, Copy)]
struct Device(u32);

const BALLOON: Device = Device(0);
const DISK: Device = Device(1);
const TOOLS: Device = Device(2);

impl Device {
    fn register(self, offset: u32) -> u32 {
        0xc000_1000 + self.0 * 4096 + offset
    }

    /// Its descriptors, its two rings, and its requests have a page each.
    fn page(self, index: u32) -> u32 {
        (3 << 20) + (4 * self.0 + index) * 4096
    }

    fn set_up(self, vm: &mut Vm, queues: u32) {
        let mut registers = vec![(0x70, 1), (0x70, 3), (0x24, 1), (0x20, 1), (0x70, 11)];
        for queue in 0..queues {
            let [table, available, used] = [0, 1, 2].map(|index| self.page(index) + queue * 1024);
            registers.extend([
                (0x30, queue),
                (0x38, 4),
                (0x80, table),
                (0x90, available),
                (0xa0, used),
                (0x44, 1),
            ]);
        }
        for (register, value) in registers.into_iter().chain([(0x70, 15)]) {
            vm.send(&poke(self.register(register), value));
        }
    }

    /// Each link is an address, a length, and the next descriptor with the flags.
    fn request(self, vm: &mut Vm, chain: &[(u64, u32, u32)]) {
        for (at, &(address, length, link)) in (self.page(0)..).step_by(16).zip(chain) {
            let [low, high] =
                [address & 0xffff_ffff, address >> 32].map(|it| it.try_into().unwrap());
            for (offset, value) in [(0, low), (4, high), (8, length), (12, link)] {
                vm.send(&poke(at + offset, value));
            }
        }
        let number = (vm.send(&peek(self.page(2))) >> 16) + 1;
        vm.send(&poke(self.page(1), number << 16));
        vm.send(&poke(self.register(0x50), 0));
        eventually("the device has answered", || {
            (vm.send(&peek(self.page(2))) >> 16 == number).then_some(())
        });
    }

    /// Moves one page between the drive and memory.
    fn transfer(self, vm: &mut Vm, writes: bool, page: u32, address: u64) {
        let header = self.page(3);
        vm.send(&poke(header, writes.into()));
        vm.send(&poke(header + 8, page * 8));
        let data = (address, 4096, 2 << 16 | if writes { 1 } else { 3 });
        self.request(vm, &[(header.into(), 16, 1 << 16 | 1), data, (u64::from(header) + 16, 1, 2)]);
        assert_eq!(vm.send(&peek(header + 16)) & 0xff, 0, "the drive has failed");
    }

    fn inflate(self, vm: &mut Vm, pages: &[u32]) {
        for (at, &page) in (self.page(3)..).step_by(4).zip(pages) {
            vm.send(&poke(at, page));
        }
        self.request(vm, &[(self.page(3).into(), 4 * u32::try_from(pages.len()).unwrap(), 0)]);
    }
}

fn image_address(page: u32) -> u32 {
    (u32::try_from(IMAGE_PAGE).unwrap() + page) * 4096
}

struct Host {
    home: Home,
    socket: PathBuf,
}

impl Host {
    /// It has `template`, with a balloon, a writable drive and a read-only one.
    fn new(memory_mib: u64) -> Self {
        let socket = std::env::temp_dir().join(format!("named-{}.sock", std::process::id()));
        let this = Self { home: Home::new(), socket };
        let mut vm = Vm::start(&[]);
        vm.call("PUT /balloon", json!({"amount_mib": 0, "deflate_on_oom": true}));
        for (id, fill) in [("disk", 1), ("tools", 2)] {
            let path = this.home.file(id, vec![fill; DRIVE_BYTES]);
            let drive = json!({"drive_id": id, "path_on_host": path, "is_root_device": false, "is_read_only": fill == 2});
            vm.call(&format!("PUT /drives/{id}"), drive);
        }
        let plain = Plain::boot_bare_with(vm, json!({"vcpu_count": 1, "mem_size_mib": memory_mib}));
        let mut vm = this.start(&[]).load(&plain.state, "File", &plain.memory);
        for (device, queues) in [(BALLOON, 2), (DISK, 1), (TOOLS, 1)] {
            device.set_up(&mut vm, queues);
        }
        this.save("template");
        // No sandbox may open these again.
        ["disk", "tools"].iter().for_each(|id| fs::remove_file(this.path(id)).unwrap());
        this
    }

    fn path(&self, name: &str) -> String {
        self.home.folder.path().join(name).to_str().unwrap().into()
    }

    fn toolkit(&self, arguments: &[&str]) -> Outcome {
        self.home.run(&[&["snapshot"], arguments].concat())
    }

    /// The socket is that of the VM which was started last.
    fn start(&self, wrapper: &[&str]) -> Vm {
        _ = fs::remove_file(&self.socket);
        let binary = firecracker();
        let words = [wrapper, &[&binary, "--api-sock", self.socket.to_str().unwrap()]].concat();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).env("QUICKTHAW_HOME", &self.home.path);
        Vm::listening(command.stderr(File::create(self.path("stderr")).unwrap()), &self.socket)
    }

    fn wrapped(&self, options: &[&str]) -> Vm {
        self.start(
            &[&[env!("CARGO_BIN_EXE_quickthaw"), "snapshot", "exec"], options, &["--"]].concat(),
        )
    }

    fn load_request(&self, dir: &str) -> Value {
        Vm::load_request(
            &self.path(&format!("{dir}/state")),
            "File",
            &self.path(&format!("{dir}/memory")),
        )
    }

    fn resume(&self, name: &str, dir: &str, options: &[&str]) -> Vm {
        self.toolkit(&["checkout", name, &self.path(dir)]).ok();
        let mut vm = self.wrapped(options);
        let response = vm.try_call("PUT /snapshot/load", self.load_request(dir));
        let said = fs::read_to_string(self.path("stderr")).unwrap();
        assert!(response.starts_with("HTTP/1.1 204") && said.is_empty(), "{response}{said}");
        vm
    }

    fn try_save(&self, name: &str) -> Outcome {
        self.toolkit(&["save", name, "--api-sock", self.socket.to_str().unwrap(), "--json"])
    }

    fn save(&self, name: &str) -> Value {
        self.try_save(name).json()
    }

    /// The load must fail, with `cause` on stderr.
    fn assert_refused(&self, dir: &str, cause: &str) {
        let mut vm = self.wrapped(&[]);
        let response = vm.try_call("PUT /snapshot/load", self.load_request(dir));
        assert!(!response.starts_with("HTTP/1.1 204"));
        let said = eventually("it says why", || {
            Some(fs::read_to_string(self.path("stderr")).unwrap())
                .filter(|it| it.contains("quickthaw: "))
        });
        assert!(said.contains(cause), "{said}");
        eventually("Firecracker has ended", || vm.child.try_wait().unwrap());
    }

    /// Compares the export of `name` with what the paused VM writes as a full snapshot.
    fn assert_exact(&self, vm: &mut Vm, name: &str, disk: &Path) {
        let memory = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
        vm.snapshot("Full", &self.path("full.state"), memory.path().to_str().unwrap());
        self.toolkit(&["export", name, &self.path("export")]).ok();
        let digest = |path: &Path| Seal::read(&File::open(path).unwrap()).unwrap().digest;
        assert_eq!(digest(self.path("export/memory").as_ref()), digest(memory.path()), "{name}");
        assert_eq!(digest(self.path("export/drive-disk").as_ref()), digest(disk), "{name}");
        assert!(fs::read(self.path("export/drive-tools")).unwrap() == [2; DRIVE_BYTES]);
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.socket);
    }
}

fn end(vm: Vm) {
    let helpers = children(vm.child.id());
    drop(vm);
    eventually("its tracer has ended", || helpers.iter().all(|&pid| has_ended(pid)).then_some(()));
}

fn pause_and_resume(memory_mib: u64, generations: u32) {
    let host = Host::new(memory_mib);
    let high = if memory_mib > 3 << 10 { HIGH_MEMORY } else { (MEMORY_MIB - 4) << 20 };
    let (mut parent, mut sum) = ("template".to_owned(), None);
    for generation in 1..=generations {
        let options = if generation % 4 == 0 { &[][..] } else { &["--learn"] };
        let mut vm = host.resume(&parent, "run", options);
        // Some generations touch everything, and the others leave most of it cold.
        if let Some(sum) = sum.take() {
            assert_eq!(vm.send(&[EVERYTHING]), sum, "generation {generation}");
        }
        if generation > 1 {
            let last = generation - 1;
            DISK.transfer(&mut vm, false, last, image_address(40_000).into());
            assert_eq!(vm.send(&peek(image_address(40_000))), last, "the drive has lost a write");
            DISK.transfer(&mut vm, true, 0, high + 4096 * u64::from(last));
            DISK.transfer(&mut vm, false, 0, image_address(40_001).into());
            assert_eq!(vm.send(&peek(image_address(40_001))), last, "high memory has lost a write");
        }
        host.toolkit(&["delete", &parent]).ok();

        vm.send(&[play(if generation % 3 == 0 { 3 } else { 0 })]);
        let own = image_address(30_000 + 7 * generation);
        vm.send(&poke(own, generation));
        DISK.transfer(&mut vm, true, generation, own.into());
        DISK.transfer(&mut vm, false, generation, high + 4096 * u64::from(generation));
        TOOLS.transfer(&mut vm, false, generation, image_address(41_000 + generation).into());
        // Pages of the template, of the last generations, of this one, and above the first region.
        let given =
            [100 + generation, 2048, 30_000 + 7 * (generation / 2), 16_384 + 2 * generation];
        let given = given.map(|page| image_address(page) / 4096);
        let high_page = u32::try_from(high / 4096).unwrap() + generation.saturating_sub(2);
        BALLOON.inflate(&mut vm, &[&given[..], &[high_page]].concat());
        vm.send(&poke(given[0] * 4096 + 8, generation % 2));
        sum = (generation % 2 == 1).then(|| vm.send(&[EVERYTHING]));

        parent = format!("generation-{generation}");
        let io = || fs::read_to_string(format!("/proc/{}/io", vm.child.id())).unwrap();
        let saved = host.save(&parent);
        assert!(
            procfs::field(&io(), "wchar:").unwrap() < 1 << 20,
            "Firecracker has written its memory"
        );
        let written = if generation % 3 == 0 { 1024 } else { 96 };
        let pages = saved["changed_bytes"].as_u64().unwrap() / 4096;
        assert!((written..(written + 24) * 11 / 10).contains(&pages), "{saved}");
        assert_eq!(saved["generation"], generation);
        host.assert_exact(&mut vm, &parent, host.path("run/drive-disk").as_ref());
        end(vm);
    }
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_each_export_equals_a_full_snapshot_of_the_same_pause() {
    pause_and_resume(MEMORY_MIB, 4);
}

#[test]
#[ignore = "needs Firecracker and KVM, and takes minutes"]
fn firecracker_long_fifty_generations_with_memory_above_4_gib() {
    pause_and_resume((3 << 10) + 64, 50);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_sandboxes_keep_their_own_pages_where_the_template_comes_from_frames() {
    let host = Host::new(MEMORY_MIB);
    let plain = Plain::boot_bare(Vm::start(&[]), "None");
    let mut measuring = host.wrapped(&["--learn"]).load(&plain.state, "File", &plain.memory);
    measuring.send(&[play(0)]);
    end(measuring);
    pretend_gp3(&host.home.path);
    let mut learning = host.resume("template", "run", &["--learn"]);
    learning.send(&[play(0)]);
    end(learning);

    // The balloon leaves zeros, which are no page of the VMM's until they are touched.
    let mut vm = host.resume("template", "run", &[]);
    BALLOON.inflate(&mut vm, &[1500, 4096 + 29 * 200].map(|page| image_address(page) / 4096));
    vm.send(&[play(1)]);
    BALLOON.inflate(&mut vm, &[3000, 4096 + 29 * 250].map(|page| image_address(page) / 4096));
    let sum = vm.send(&[EVERYTHING]);
    host.save("sandbox");
    end(vm);
    evict_data(&host.home.path);
    let mut vm = host.resume("sandbox", "run", &["--learn"]);
    assert!(vm.maps().contains("memfd:auto.set"), "{}", vm.maps());
    assert_eq!(vm.send(&[EVERYTHING]), sum);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_forks_share_the_template_and_nothing_that_they_write() {
    let host = Host::new(MEMORY_MIB);
    let mut first = host.resume("template", "first", &[]);
    first.send(&poke(image_address(5), 1));
    host.save("sandbox");
    first.call("PATCH /vm", json!({"state": "Resumed"}));
    first.send(&poke(image_address(6), 2));
    // A second save stores only what is new since the first, and may take the same name.
    assert!(host.save("sandbox")["changed_bytes"].as_u64().unwrap() < 8 * 4096);
    first.call("PATCH /vm", json!({"state": "Resumed"}));

    let mut second = host.resume("sandbox", "second", &[]);
    assert_eq!([5, 6].map(|page| second.send(&peek(image_address(page)))), [1, 2]);
    DISK.transfer(&mut second, true, 3, image_address(5).into());
    DISK.transfer(&mut first, false, 3, image_address(7).into());
    assert_eq!(first.send(&peek(image_address(7))), 0x0101_0101);
    let shared = |vm: &Vm| {
        let mappings = procfs::file_mappings(vm.child.id()).unwrap();
        let tools = procfs::descriptors(vm.child.id()).unwrap().into_iter().map(|it| it.link);
        let mut tools =
            tools.filter(|link| link.read_link().is_ok_and(|it| it.ends_with("drive-1")));
        let memory = mappings.iter().find(|it| it.path.ends_with("memory")).unwrap();
        (memory.inode, tools.next().unwrap().metadata().unwrap().ino())
    };
    assert_eq!(shared(&first), shared(&second));
    host.try_save("template").fails_with("does not descend from it");
    host.assert_refused("second", "another VM is using it");
    drop(second);
    host.assert_refused("second", "it was written");
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_never_runs_a_checkout_without_its_pages() {
    let host = Host::new(MEMORY_MIB);
    let mut vm = host.resume("template", "run", &[]);
    let blobs = host.home.path.join("named/local/objects/blobs");
    let list = || Vec::from_iter(blobs.read_dir().unwrap().map(|it| it.unwrap().path()));
    let before = list();
    vm.send(&[play(0)]);

    // The VM of a save that has failed goes on, and is saved later.
    let names = blobs.with_file_name("deploys");
    fs::remove_dir(&names).and_then(|()| fs::write(&names, "")).unwrap();
    host.try_save("sandbox").fails_with("deploys");
    fs::remove_file(&names).unwrap();
    vm.call("PATCH /vm", json!({"state": "Resumed"}));
    vm.send(&[play(0)]);
    host.save("sandbox");
    host.assert_exact(&mut vm, "sandbox", host.path("run/drive-disk").as_ref());
    end(vm);

    host.toolkit(&["checkout", "sandbox", &host.path("run")]).ok();
    let response = host.start(&[]).try_call("PUT /snapshot/load", host.load_request("run"));
    assert!(response.starts_with("HTTP/1.1 400"), "{response}");
    let own = list().into_iter().find(|blob| !before.contains(blob)).unwrap();
    File::options().write(true).open(&own).unwrap().write_all_at(b"damage", 5000).unwrap();
    host.assert_refused("run", "do not match their checksum");
    fs::remove_file(own).unwrap();
    host.assert_refused("run", "is missing from the store");
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_diffs_are_taken_in_and_names_are_served_by_userfaultfd() {
    let plain = Plain::boot_bare(Vm::start(&[]), "None");
    let host = Host {
        home: Home::new(),
        socket: std::env::temp_dir().join(format!("served-{}.sock", std::process::id())),
    };
    host.toolkit(&["save", "template", "--state", &plain.state, "--memory", &plain.memory]).ok();
    let mut vm = Vm::start(&[]).load_for_diffs(&plain.state, &plain.memory);
    vm.send(&[play(0)]);
    let (sum, state, diff) = (vm.send(&[EVERYTHING]), host.path("diff.state"), host.path("diff"));
    vm.snapshot("Diff", &state, &diff);
    host.toolkit(&["save", "child", "--state", &state, "--memory", &diff, "--parent", "template"])
        .ok();
    assert_eq!(host.resume("child", "run", &[]).send(&[EVERYTHING]), sum);

    let socket = host.socket.with_extension("uffd").to_str().unwrap().to_owned();
    let mut handler = spawn(
        &mut host.home.command(&["snapshot", "serve-uffd", "child", "--socket", &socket]),
        b"",
    );
    wait_for_stderr(&mut handler, "Listening");
    let mut vm = host.start(&[]).load(&host.path("run/state"), "Uffd", &socket);
    assert_eq!(vm.send(&[EVERYTHING]), sum);
    let saved = host.save("child");
    signal("TERM", handler.id());
    handler.wait().unwrap();
    assert!(
        saved["parent"] == "child" && saved["changed_bytes"].as_u64().unwrap() < 8 * 4096,
        "{saved}"
    );
    let listed = host.toolkit(&["list", "--json"]).json();
    assert_eq!(listed[0], host.toolkit(&["inspect", "child", "--json"]).json());
    assert_eq!((&listed[0]["generation"], &listed[1]["own_bytes"]), (&json!(2), &json!(0)));
}

#[test]
#[ignore = "needs Firecracker, its jailer, KVM and root"]
fn root_firecracker_sandboxes_pause_and_resume_in_a_jail() {
    let host = Host::new(MEMORY_MIB);
    let binary = quickthaw_sys::find_program(&firecracker()).unwrap();
    let (base, mut name) = (tempfile::tempdir_in(scratch()).unwrap(), "template");
    for (generation, id) in (1..).zip(["a", "b"]) {
        let root = base.path().join(binary.file_name().unwrap()).join(id).join("root");
        fs::create_dir_all(&root).unwrap();
        std::os::unix::fs::chown(&root, Some(64000), Some(64000)).unwrap();
        host.toolkit(&["checkout", name, root.to_str().unwrap()]).ok();
        let mut command = host.home.command(&["snapshot", "exec", "--"]);
        command.arg(std::env::var("JAILER").unwrap_or_else(|_| "jailer".into()));
        command.args(["--id", id, "--uid", "64000", "--gid", "64000", "--exec-file"]).arg(&binary);
        command.arg("--chroot-base-dir").arg(base.path()).args(["--", "--api-sock", "api"]);
        let mut vm =
            Vm::listening(&mut command, &root.join("api")).load("/state", "File", "/memory");
        assert_eq!(status(vm.child.id(), "Seccomp").unwrap(), "2");

        DISK.transfer(&mut vm, false, 9, image_address(1).into());
        let expected = if generation == 1 { 0x0101_0101 } else { 1 };
        assert_eq!(vm.send(&peek(image_address(1))), expected);
        vm.send(&poke(image_address(2), generation));
        DISK.transfer(&mut vm, true, 9, image_address(2).into());
        name = "jailed";
        let saved = host.toolkit(&[
            "save",
            name,
            "--api-sock",
            root.join("api").to_str().unwrap(),
            "--json",
        ]);
        assert_eq!(saved.json()["generation"], generation);
        assert!(
            root.read_dir().unwrap().all(|it| !it
                .unwrap()
                .file_name()
                .to_str()
                .unwrap()
                .starts_with('.'))
        );
    }
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_sandboxes_that_stray_leave_the_templates_profile_alone() {
    let host = Host::new(MEMORY_MIB);
    let report = host.path("report");
    for (name, trace) in [("template", 0), ("sandbox", 2), ("sandbox", 2), ("sandbox", 2)] {
        let mut vm = host.resume(name, "run", &["--learn", "--report", &report]);
        vm.send(&[play(trace)]);
        host.save("sandbox");
        end(vm);
    }
    let action = |line: &str| serde_json::from_str::<Value>(line).unwrap()["action"].clone();
    let actions = Vec::from_iter(fs::read_to_string(report).unwrap().lines().map(action));
    assert_eq!(actions, ["recorded", "loaded", "loaded", "loaded"]);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_whose_tracer_is_killed_in_the_load_has_its_pages_or_ends() {
    const ROUNDS: u32 = 24;
    let host = Host::new(MEMORY_MIB);
    let mut vm = host.resume("template", "run", &[]);
    vm.send(&[play(1)]);
    let expected = vm.send(&[play(1)]);
    host.save("sandbox");
    vm.call("PATCH /vm", json!({"state": "Resumed"}));
    let (expected, before) = (vm.send(&[play(1)]), expected);
    assert_ne!(expected, before);
    end(vm);

    // The first round finds out how long a load takes.
    let (mut load_time, mut killed) = (None::<std::time::Duration>, 0);
    for round in 0..ROUNDS {
        host.toolkit(&["checkout", "sandbox", &host.path("run")]).ok();
        let mut vm = host.wrapped(&[]);
        let (tracer, started) = (children(vm.child.id())[0], std::time::Instant::now());
        let tracer = quickthaw_sys::pidfd(tracer).unwrap();
        let response = std::thread::scope(|scope| {
            if let Some(time) = load_time {
                scope.spawn(move || {
                    std::thread::sleep(time * round / ROUNDS);
                    rustix::process::pidfd_send_signal(tracer, rustix::process::Signal::KILL)
                });
            }
            vm.try_call("PUT /snapshot/load", host.load_request("run"))
        });
        load_time.get_or_insert(started.elapsed());
        if response.starts_with("HTTP/1.1 204") {
            assert_eq!(vm.send(&[play(1)]), expected, "round {round}");
        } else {
            let status = eventually("Firecracker has ended", || vm.child.try_wait().unwrap());
            killed += u32::from(status.code().is_none());
        }
    }
    assert!(killed > 0, "no kill came while the pages were being written");
}
