//! Stores, commands and processes for tests that run the real binary.
#![allow(dead_code)]

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

pub const STRATEGIES: [&str; 5] = ["lazy", "cached", "faasnap", "snapbpf", "auto"];

pub fn vmm() -> String {
    std::env::var("QUICKTHAW_TEST_VMM").unwrap_or_else(|_| "qemu".into())
}

/// On a disk, and kept between runs, so that Debian's packages are fetched once.
pub fn scratch() -> PathBuf {
    std::env::var_os("QUICKTHAW_TEST_DIR").map_or(env!("CARGO_TARGET_TMPDIR").into(), PathBuf::from)
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/functions").join(name)
}

pub fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples").join(name)
}

/// `text` as Notepad's "Unicode" saves it: UTF-16 with a byte-order mark and CRLF.
pub fn saved_on_windows(text: &str) -> Vec<u8> {
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok().stdout).unwrap()
    }

    /// Exit 1, nothing on stdout, and `cause` in the error.
    #[track_caller]
    pub fn fails_with(self, cause: &str) -> Self {
        assert_eq!((self.code, self.stdout.as_str()), (Some(1), ""), "{:.2000}", self.stderr);
        let error = &self.stderr[self.stderr.find("error: ").unwrap_or(0)..];
        assert!(error.contains(cause), "expected {cause:?} in: {error:.2000}");
        self
    }
}

pub fn spawn(command: &mut Command, stdin: &[u8]) -> Child {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    _ = child.stdin.take().unwrap().write_all(stdin);
    child
}

pub fn run(command: &mut Command) -> Outcome {
    Outcome::of(spawn(command, b""))
}

/// A store of its own. Its path has a space and a comma, and is too long for a socket address.
#[derive(Debug)]
pub struct Home {
    pub path: PathBuf,
    pub folder: TempDir,
}

impl Home {
    pub fn new() -> Self {
        let cache = scratch().join("image-cache");
        fs::create_dir_all(&cache).unwrap();
        let folder = tempfile::Builder::new().prefix("home-").tempdir_in(scratch()).unwrap();
        let path = folder.path().join(format!("a store, {}", "long".repeat(25)));
        fs::create_dir(&path).unwrap();
        std::os::unix::fs::symlink(cache, path.join("cache")).unwrap();
        Self { path, folder }
    }

    /// A store with the probe function, which is deployed once for each run of the suite.
    ///
    /// Tests that run side by side need copies, to evict. Tests that run alone save that time.
    pub fn with_probe() -> Self {
        Self::probe(std::env::var("RUST_TEST_THREADS").is_ok_and(|threads| threads == "1"))
    }

    /// The same with files that no other test shares, so that they can be damaged.
    pub fn with_probe_copy() -> Self {
        Self::probe(false)
    }

    fn probe(linked: bool) -> Self {
        static ORIGINAL: OnceLock<PathBuf> = OnceLock::new();
        let original = ORIGINAL.get_or_init(|| {
            let (home, kept) = (Self::new(), scratch().join(format!("probe-{}", vmm())));
            let sample = home.file("sample.json", r#"{"do": "checksum", "part": 0}"#);
            let timeout = if vmm() == "qemu" { "60" } else { "300" };
            let options = [
                "--event",
                &sample,
                "--memory",
                "256",
                "--timeout",
                timeout,
                "--env",
                "GREETING=a b,c=d",
            ];
            home.deploy("probe", &fixture("probe"), &options).ok();
            _ = fs::remove_dir_all(&kept);
            fs::rename(home.path.join("functions"), &kept).unwrap();
            kept
        });
        let home = Self::new();
        run(Command::new("cp")
            .args(["-a", if linked { "--link" } else { "--sparse=always" }])
            .arg(original)
            .arg(home.path.join("functions")))
        .ok();
        home
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_quickthaw"));
        command.args(arguments).env("QUICKTHAW_HOME", &self.path).env("RUST_BACKTRACE", "0");
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Outcome {
        run(&mut self.command(arguments))
    }

    /// Writes a file beside the store, and returns its path.
    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path.to_str().unwrap().into()
    }

    /// Writes a function's folder with this `app.py`.
    pub fn source(&self, name: &str, code: &str) -> PathBuf {
        Path::new(&self.file(&format!("{name}/app.py"), code)).parent().unwrap().into()
    }

    pub fn deploy_command(&self, name: &str, folder: &Path, options: &[&str]) -> Command {
        let mut command =
            self.command(&["deploy", name, folder.to_str().unwrap(), "--vmm", &vmm()]);
        command
            .args(options)
            .args(["--memory", "256"].iter().filter(|_| !options.contains(&"--memory")));
        command
    }

    pub fn deploy(&self, name: &str, folder: &Path, options: &[&str]) -> Outcome {
        run(&mut self.deploy_command(name, folder, options))
    }

    pub fn start(&self, name: &str, event: &Value, options: &[&str]) -> Child {
        spawn(
            self.command(&["invoke", name, "--event", "-"]).args(options),
            event.to_string().as_bytes(),
        )
    }

    pub fn invoke(&self, name: &str, event: &Value, options: &[&str]) -> Outcome {
        Outcome::of(self.start(name, event, options))
    }

    /// The result and the report.
    pub fn measure(&self, name: &str, event: &Value, options: &[&str]) -> (Value, Value) {
        let report = self.file("report.json", "");
        let result = self.invoke(name, event, &[options, &["--report", &report]].concat()).json();
        (result, serde_json::from_slice(&fs::read(report).unwrap()).unwrap())
    }

    pub fn version_folder(&self, name: &str, version: u64) -> PathBuf {
        self.path.join("functions").join(name).join(version.to_string())
    }
}

#[track_caller]
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(300);
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Reads the child's stderr until `text` has appeared.
pub fn wait_for_stderr(child: &mut Child, text: &str) {
    let (mut seen, mut byte) = (Vec::new(), [0]);
    while !seen.ends_with(text.as_bytes()) {
        let count = std::io::Read::read(child.stderr.as_mut().unwrap(), &mut byte).unwrap();
        assert!(count > 0, "{text:?} never appeared in: {}", String::from_utf8_lossy(&seen));
        seen.extend(byte);
    }
}

pub fn children(pid: u32) -> Vec<u32> {
    let is_child = |candidate: &u32| status(*candidate, "PPid") == Some(pid.to_string());
    let entries = fs::read_dir("/proc").unwrap().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(is_child).collect()
}

/// One field of `/proc/PID/status`.
pub fn status(pid: u32, field: &str) -> Option<String> {
    let text = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    text.lines()
        .find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.trim().to_owned()))
}

pub fn has_ended(pid: u32) -> bool {
    status(pid, "State").is_none_or(|state| state.starts_with('Z'))
}

pub fn kill(pid: u32) {
    signal("KILL", pid);
}

pub fn signal(name: &str, pid: u32) {
    run(Command::new("sh").args(["-c", &format!("kill -{name} {pid}")])).ok();
}
