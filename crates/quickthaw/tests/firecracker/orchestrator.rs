//! Someone else's orchestrator: plain Firecracker API calls, and a guest without our software.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use quickthaw_sys::procfs::Usage;
use serde_json::{Value, json};

use crate::support::*;

#[path = "bare.rs"]
pub mod bare;

/// What is recorded, and what also reads memory that was not.
pub const SAMPLE: &str = "cat /data-a /data-b | md5sum";
pub const EVERYTHING: &str = "cat /data-a /data-b /data-c | md5sum";
pub const CHANGE: &str = "cp /data-c /data-a; cat /data-a /data-b /data-c | md5sum";
/// Makes memory that [`SAMPLE`] does not touch, and reads it.
pub const GROW: &str = "cat /data-a /data-b /data-c >/data-d";
pub const ELSEWHERE: &str = "md5sum </data-d";
/// Reads half of the files on the drive.
pub const DRIVE_SAMPLE: &str = "cat /mnt/*[02468] | md5sum";
pub const DRIVE_FILES: u32 = 64;

pub const MEMORY_MIB: u64 = 192;

pub fn firecracker() -> String {
    std::env::var("FIRECRACKER").unwrap_or_else(|_| "firecracker".into())
}

pub struct Vm {
    pub child: Child,
    console: BufReader<ChildStdout>,
    api: Option<UnixStream>,
    /// How often a guest with no kernel has played its sample.
    samples: u32,
}

impl Vm {
    /// Starts Firecracker, behind `wrapper` if there is one.
    pub fn start(wrapper: &[&str]) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name =
            format!("fc-{}-{}.sock", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        let (socket, binary) = (std::env::temp_dir().join(name), firecracker());
        Self::spawn(
            &[wrapper, &[&binary, "--api-sock", socket.to_str().unwrap()]].concat(),
            &socket,
        )
    }

    pub fn spawn(command: &[&str], socket: &Path) -> Self {
        let vm = Self::listening(Command::new(command[0]).args(&command[1..]), socket);
        std::fs::remove_file(socket).unwrap();
        vm
    }

    /// Others can connect to its socket too.
    pub fn listening(command: &mut Command, socket: &Path) -> Self {
        let mut vm = Self::behind(command);
        vm.api = Some(eventually("Firecracker listens", || {
            assert_eq!(vm.child.try_wait().unwrap(), None);
            UnixStream::connect(socket).ok()
        }));
        vm
    }

    /// Only the console of a Firecracker that `command` starts.
    pub fn behind(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { console: BufReader::new(child.stdout.take().unwrap()), child, api: None, samples: 0 }
    }

    pub fn try_call(&mut self, request: &str, body: Value) -> String {
        let body = body.to_string();
        let api = self.api.as_mut().unwrap();
        write!(api, "{request} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        let mut response = [0; 4096];
        let length = api.read(&mut response).unwrap_or(0);
        String::from_utf8_lossy(&response[..length]).into_owned()
    }

    #[track_caller]
    pub fn call(&mut self, request: &str, body: Value) {
        let response = self.try_call(request, body);
        assert!(response.starts_with("HTTP/1.1 204"), "{request}: {response}");
    }

    pub fn load_request(state: &str, backend: &str, path: &str) -> Value {
        let memory = json!({"backend_type": backend, "backend_path": path});
        json!({"snapshot_path": state, "mem_backend": memory, "resume_vm": true})
    }

    pub fn load(mut self, state: &str, backend: &str, path: &str) -> Self {
        self.call("PUT /snapshot/load", Self::load_request(state, backend, path));
        self
    }

    /// KVM then maps only small pages.
    pub fn load_for_diffs(mut self, state: &str, memory: &str) -> Self {
        let mut request = Self::load_request(state, "File", memory);
        request["track_dirty_pages"] = true.into();
        self.call("PUT /snapshot/load", request);
        self
    }

    pub fn snapshot(&mut self, kind: &str, state: &str, memory: &str) {
        self.call("PATCH /vm", json!({"state": "Paused"}));
        self.call(
            "PUT /snapshot/create",
            json!({"snapshot_type": kind, "snapshot_path": state, "mem_file_path": memory}),
        );
    }

    pub fn answer(&mut self) -> String {
        let answer = self
            .console
            .by_ref()
            .lines()
            .find_map(|line| Some(line.ok()?.split_once("answer: ")?.1.trim().to_owned()));
        answer.expect("the guest ended without an answer")
    }

    /// Runs a shell command in the guest.
    pub fn ask(&mut self, command: &str) -> String {
        let mut input = self.child.stdin.as_ref().unwrap();
        if bare::is_chosen() {
            return bare::obey(command, &mut self.samples, |request| {
                input.write_all(request).unwrap();
                bare_answer(&mut self.console)
            });
        }
        writeln!(input, "{command}").unwrap();
        self.answer()
    }

    /// One request to the guest with no kernel.
    pub fn send(&mut self, request: &[u8]) -> u32 {
        self.child.stdin.as_ref().unwrap().write_all(request).unwrap();
        bare_answer(&mut self.console)
    }

    pub fn usage(&self) -> Usage {
        Usage::of(self.child.id()).unwrap()
    }

    pub fn maps(&self) -> String {
        std::fs::read_to_string(format!("/proc/{}/maps", self.child.id())).unwrap()
    }
}

fn bare_answer(console: &mut impl BufRead) -> u32 {
    let mut output = Vec::new();
    let answer = console.bytes().map_while(Result::ok).find_map(|byte| {
        output.push(byte);
        quickthaw_bare::answer(&output)
    });
    answer.expect("the guest ended without an answer")
}

impl Drop for Vm {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

pub fn use_the_balloon(vm: &mut Vm, plain: &Plain) {
    for mebibytes in [40, 0] {
        vm.call("PATCH /balloon", json!({"amount_mib": mebibytes}));
        assert_eq!(vm.ask(EVERYTHING), plain.sum);
    }
    // The guest uses the pages again that it gave away.
    assert_eq!(vm.ask("cat /data-a /data-b /data-c >/all; md5sum </all"), plain.sum);
}

/// A snapshot's two files, and the right answer to [`EVERYTHING`].
pub struct Plain {
    pub home: Home,
    pub state: String,
    pub memory: String,
    pub sum: String,
}

impl Plain {
    /// `snapshot exec`, told which snapshot will be loaded.
    pub fn naming_wrapper(&self) -> [&str; 8] {
        let (quickthaw, state, memory) =
            (env!("CARGO_BIN_EXE_quickthaw"), &self.state, &self.memory);
        [quickthaw, "snapshot", "exec", "--state", state, "--memory", memory, "--"]
    }

    pub fn boot(huge_pages: &str) -> Self {
        Self::boot_from(Vm::start(&[]), huge_pages)
    }

    /// `vm` may have been given devices.
    pub fn boot_from(vm: Vm, huge_pages: &str) -> Self {
        if bare::is_chosen() {
            Self::boot_bare(vm, huge_pages)
        } else {
            Self::boot_linux(vm, huge_pages)
        }
    }

    pub fn boot_bare(vm: Vm, huge_pages: &str) -> Self {
        let machine =
            json!({"vcpu_count": 1, "mem_size_mib": MEMORY_MIB, "huge_pages": huge_pages});
        Self::boot_bare_with(vm, machine)
    }

    pub fn boot_bare_with(mut vm: Vm, machine: Value) -> Self {
        let home = Home::new();
        vm.call("PUT /machine-config", machine);
        vm.call(
            "PUT /boot-source",
            json!({"kernel_image_path": home.file("kernel", bare::kernel())}),
        );
        vm.call("PUT /actions", json!({"action_type": "InstanceStart"}));
        assert_eq!(bare_answer(&mut vm.console), quickthaw_bare::READY);
        let (state, memory) = (home.file("vm.state", ""), home.file("vm.mem", ""));
        vm.snapshot("Full", &state, &memory);
        Self { sum: bare::implant(&memory), home, state, memory }
    }

    fn boot_linux(mut vm: Vm, huge_pages: &str) -> Self {
        let guest = PathBuf::from(
            std::env::var_os("QUICKTHAW_TEST_GUEST").expect("run scripts/test firecracker"),
        );
        vm.call(
            "PUT /machine-config",
            json!({"vcpu_count": 1, "mem_size_mib": MEMORY_MIB, "huge_pages": huge_pages}),
        );
        let arguments = "console=ttyS0 quiet reboot=k panic=-1 pci=off i8042.noaux i8042.dumbkbd cryptomgr.notests mitigations=off";
        let source = json!({"kernel_image_path": guest.join("vmlinux"), "initrd_path": guest.join("initramfs"), "boot_args": arguments});
        vm.call("PUT /boot-source", source);
        if huge_pages == "None" {
            vm.call("PUT /balloon", json!({"amount_mib": 0, "deflate_on_oom": true}));
        }
        vm.call("PUT /actions", json!({"action_type": "InstanceStart"}));
        assert_eq!(vm.answer(), "ready");
        let home = Home::new();
        let plain = Self {
            state: home.file("vm.state", ""),
            memory: home.file("vm.mem", ""),
            sum: vm.ask(EVERYTHING),
            home,
        };
        assert!(plain.sum.ends_with("  -"), "{}", plain.sum);
        vm.snapshot("Full", &plain.state, &plain.memory);
        plain
    }

    /// A dense copy of a snapshot that is taken once for each run of the suite.
    pub fn new() -> Self {
        static ORIGINAL: OnceLock<(PathBuf, String)> = OnceLock::new();
        let (original, sum) = ORIGINAL.get_or_init(|| {
            let (plain, kept) = (Self::boot("None"), scratch().join("plain-snapshot"));
            _ = std::fs::remove_dir_all(&kept);
            std::fs::rename(plain.home.folder.path(), &kept).unwrap();
            (kept, plain.sum)
        });
        let home = Home::new();
        let [state, memory] = ["vm.state", "vm.mem"]
            .map(|name| home.file(name, std::fs::read(original.join(name)).unwrap()));
        Self { home, state, memory, sum: sum.clone() }
    }

    /// A snapshot of `vm`, which was restored from this one and has only read its data.
    pub fn next_generation(&self, vm: &mut Vm) -> Self {
        let home = Home::new();
        let (state, memory) = (home.file("vm.state", ""), home.file("vm.mem", ""));
        vm.snapshot("Full", &state, &memory);
        let sum = if bare::is_chosen() { bare::sum_of(&memory) } else { self.sum.clone() };
        Self { home, state, memory, sum }
    }

    pub fn command(&self, subcommand: &str, options: &[&str]) -> Command {
        self.home.command(
            &[&["snapshot", subcommand, "--state", &self.state, "--memory", &self.memory], options]
                .concat(),
        )
    }

    pub fn toolkit(&self, subcommand: &str, options: &[&str]) -> Outcome {
        run(&mut self.command(subcommand, options))
    }

    pub fn restore(&self, wrapper: &[&str]) -> Vm {
        Vm::start(wrapper).load(&self.state, "File", &self.memory)
    }

    /// Records one restore that runs [`SAMPLE`].
    pub fn record(&self, wrapper: &[&str]) {
        let mut recorder = spawn(&mut self.command("record", &[]), b"");
        wait_for_stderr(&mut recorder, "restore the snapshot now");
        self.restore(wrapper).ask(SAMPLE);
        signal("INT", recorder.id());
        let said = Outcome::of(recorder).ok().stderr;
        assert!(!said.contains("warning"), "{said}");
    }

    pub fn evict(&self) {
        let derived =
            std::fs::read_dir(format!("{}.quickthaw", self.memory)).into_iter().flatten().flatten();
        for path in derived.map(|entry| entry.path()).chain([self.memory.clone().into()]) {
            quickthaw_prefetch::cache::evict(&std::fs::File::open(path).unwrap()).unwrap();
        }
    }

    pub fn digest(&self) -> String {
        quickthaw_prefetch::identity::Seal::read(&std::fs::File::open(&self.memory).unwrap())
            .unwrap()
            .digest
            .to_string()
    }
}

/// Replaces what the store `home` has measured of its disks. Snapshots that it learns from now on get frames.
pub fn pretend_gp3(home: &Path) {
    use quickthaw_prefetch::disk::Disk;
    use quickthaw_sys::envelope::Format;
    let gp3 = Disk { latency_us: 900, reads_per_second: 3000, bytes_per_second: 125_000_000 };
    for entry in home.join("measurements").read_dir().unwrap().flatten() {
        if entry.path().extension().is_some_and(|it| it == "disk") {
            gp3.save(&entry.path()).unwrap();
        }
    }
}

/// Drops all that is below `folder` from the page cache.
pub fn evict_data(folder: &Path) {
    for entry in folder.read_dir().into_iter().flatten().flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => evict_data(&entry.path()),
            Ok(kind) if kind.is_file() => {
                let file = std::fs::File::open(entry.path());
                _ = file.and_then(|file| quickthaw_prefetch::cache::release(&file));
            }
            _ => {}
        }
    }
}
