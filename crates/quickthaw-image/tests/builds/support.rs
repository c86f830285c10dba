//! A function, a dummy secret and an index, and builds in a process with an environment of its own.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{BufRead, BufReader, Cursor, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Once;
use std::{env, fs};

use quickthaw_image::{Entry, GuestFailure, Guests, Images, Spec, TASK_IMAGE, check_confinement};
use quickthaw_prefetch::seals::Seals;
use quickthaw_sys::Hinted;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

/// It is a valid name of a package, like the daemon's.
pub const SECRET: &str = "dummy0123456789abcdef";

/// Names the directory of the case that this process is to build.
const CHILD: &str = "QUICKTHAW_TEST_BUILD";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Confining,
    WithoutLandlock,
}

pub const HOSTS: [Host; 2] = [Host::Confining, Host::WithoutLandlock];

fn scratch() -> PathBuf {
    env::var_os("QUICKTHAW_TEST_DIR").map_or(env!("CARGO_TARGET_TMPDIR").into(), PathBuf::from)
}

pub fn shared_cache() -> PathBuf {
    scratch().join("image-cache")
}

fn build(dir: &Path) -> quickthaw_image::Result<Images> {
    let output = dir.join("output");
    if output.exists() {
        fs::remove_dir_all(&output).unwrap();
    }
    fs::create_dir(&output).unwrap();
    let kernel = dir.join("kernel");
    let source = dir.join("function");
    let spec = Spec {
        excluded: &source.join("store"),
        kernel: kernel.exists().then_some(&kernel),
        ..Spec::of(&source)
    };
    quickthaw_image::build(&spec, &dir.join("cache"), &mut Seals::empty(&output), &NoGuests, &())
}

/// These tests are of what happens on the host.
struct NoGuests;

impl Guests for NoGuests {
    fn run(&self, _: &mut Seals, _: Entry, _: &mut fs::File) -> Result<(), GuestFailure> {
        Err(GuestFailure::Build("a guest was asked for".into()))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub error: Option<String>,
    pub is_users_fault: bool,
    pub is_confined: bool,
    pub command: Vec<String>,
    /// The process's effective capabilities.
    pub capabilities: u64,
}

impl Outcome {
    fn of(result: quickthaw_image::Result<Images>) -> Self {
        Self {
            error: result.as_ref().err().map(Hinted::with_hint),
            is_users_fault: result.as_ref().is_err_and(|error| error.is_users_fault()),
            is_confined: check_confinement().is_ok(),
            command: result.map(|images| images.entry.command).unwrap_or_default(),
            capabilities: rustix::thread::capabilities(None).unwrap().effective.bits(),
        }
    }

    #[track_caller]
    pub fn succeeds(self) -> Self {
        assert!(self.error.is_none(), "{}", self.error.unwrap());
        self
    }

    /// The error has `cause`, and not the secret.
    #[track_caller]
    pub fn fails_with(self, cause: &str) -> Self {
        let error = self.error.as_deref().unwrap_or("no error");
        assert!(error.contains(cause) && !error.contains(SECRET), "expected {cause:?} in: {error}");
        self
    }
}

fn fill_cache(module: &str) {
    let donor = tempfile::tempdir_in(scratch()).unwrap();
    fs::create_dir(donor.path().join("function")).unwrap();
    fs::write(donor.path().join("function").join(module), "").unwrap();
    std::os::unix::fs::symlink(shared_cache(), donor.path().join("cache")).unwrap();
    build(donor.path()).unwrap();
}

/// The directory is also the operator's home and working directory.
pub struct Case {
    dir: TempDir,
    pub program: PathBuf,
    pub variables: BTreeMap<&'static str, OsString>,
}

impl Case {
    pub fn new() -> Self {
        Self::within(&scratch())
    }

    /// A build runs the same test again in a child, where this call does the work and exits.
    pub fn within(parent: &Path) -> Self {
        if let Some(dir) = env::var_os(CHILD).map(PathBuf::from) {
            let outcome = serde_json::to_vec(&Outcome::of(build(&dir))).unwrap();
            fs::write(dir.join("outcome"), outcome).unwrap();
            std::process::exit(0);
        }
        let dir = tempfile::Builder::new().prefix("build, a:b ").tempdir_in(parent).unwrap();
        let variables = BTreeMap::from([
            (CHILD, dir.path().into()),
            ("HOME", dir.path().into()),
            ("PATH", env::var_os("PATH").unwrap()),
            ("PIP_CONFIG_FILE", "/dev/null".into()),
            ("PIP_NO_INDEX", "1".into()),
            ("PIP_NO_CACHE_DIR", "1".into()),
            ("PIP_RETRIES", "1".into()),
            ("SOME_SECRET", SECRET.into()),
        ]);
        let case = Self { dir, program: env::current_exe().unwrap(), variables };
        case.write("function/app.py", "");
        case.write("secret", SECRET);
        fs::create_dir_all(shared_cache()).unwrap();
        std::os::unix::fs::symlink(shared_cache(), case.path("cache")).unwrap();
        // Only this process has the settings by which Debian's mirror is reached.
        static FILL_CACHE: Once = Once::new();
        FILL_CACHE.call_once(|| {
            fill_cache("app.py");
        });
        case
    }

    /// The same with a Node.js function.
    pub fn of_node() -> Self {
        let mut case = Self::new();
        static FILL_CACHE: Once = Once::new();
        FILL_CACHE.call_once(|| fill_cache("index.js"));
        fs::remove_file(case.path("function/app.py")).unwrap();
        case.write("function/index.js", "");
        case.set("npm_config_fetch_retries", "0");
        case
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// `name` as a `file:` URL.
    pub fn url(&self, name: &str) -> String {
        format!("file://{}", self.path(name).display()).replace(' ', "%20")
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    pub fn set(&mut self, name: &'static str, value: impl Into<OsString>) {
        self.variables.insert(name, value.into());
    }

    pub fn require(&self, requirements: impl AsRef<[u8]>) -> &Self {
        self.write("function/requirements.txt", requirements);
        self
    }

    /// Writes a wheel of the module `name` into `dir`.
    pub fn wheel(&self, dir: &str, name: &str, metadata: &str, entry_points: &str) -> Vec<u8> {
        let mut wheel = zip::ZipWriter::new(Cursor::new(Vec::new()));
        let info = |file| format!("{name}-1.0.dist-info/{file}");
        let metadata = format!("Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n{metadata}\n");
        for (path, contents) in [
            (format!("{name}.py"), ""),
            (info("METADATA"), &metadata),
            (info("WHEEL"), "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"),
            (info("entry_points.txt"), entry_points),
            (info("RECORD"), ""),
        ] {
            wheel.start_file(path, zip::write::SimpleFileOptions::default()).unwrap();
            wheel.write_all(contents.as_bytes()).unwrap();
        }
        let bytes = wheel.finish().unwrap().into_inner();
        self.write(&format!("{dir}/{name}-1.0-py3-none-any.whl"), &bytes);
        bytes
    }

    /// Starts an index of the directory `index`, and makes it the operator's.
    pub fn serve(&mut self, certificate: Option<&str>) -> Index {
        let log = self.path("requests");
        self.write("index/simple/.keep", "");
        self.write("requests", "");
        let mut server = Command::new("python3")
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/builds/index.py"))
            .args([&self.path("index"), &log])
            .args(certificate.map(|name| self.path(name)))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut port = String::new();
        BufReader::new(server.stdout.take().unwrap()).read_line(&mut port).unwrap();
        let address = format!("127.0.0.1:{}", port.trim());
        self.variables.remove("PIP_NO_INDEX");
        self.set("PIP_INDEX_URL", format!("http://{address}/simple"));
        Index { server, address, log }
    }

    #[track_caller]
    pub fn build(&self, host: Host) -> Outcome {
        let outcome = match host {
            Host::Confining => self.build_under(&[]),
            Host::WithoutLandlock => self.build_traced(&[
                "--trace=landlock_create_ruleset",
                "--inject=landlock_create_ruleset:error=ENOSYS",
            ]),
        };
        assert_eq!(outcome.is_confined, host == Host::Confining, "these tests need Landlock");
        outcome
    }

    /// Builds under strace, which writes to the file `trace`.
    pub fn build_traced(&self, options: &[&str]) -> Outcome {
        self.build_under(&[&["strace", "-f", "--seccomp-bpf", "-o", "trace"], options].concat())
    }

    pub fn build_under(&self, wrapper: &[&str]) -> Outcome {
        let mut command = Command::new("env");
        command.args(wrapper).arg(&self.program).args(["--include-ignored", "--exact"]);
        command.arg(std::thread::current().name().unwrap());
        run(command.env_clear().envs(&self.variables).current_dir(&self.dir));
        let outcome = fs::read(self.path("outcome")).unwrap();
        fs::remove_file(self.path("outcome")).unwrap();
        serde_json::from_slice(&outcome).unwrap()
    }

    /// The names in a directory of one of the last build's images.
    pub fn list(&self, image: &str, dir: &str) -> Vec<String> {
        let mut debugfs = Command::new(quickthaw_sys::find_program("debugfs").unwrap());
        let listing =
            run(debugfs.args(["-R", &format!("ls -p {dir}")]).arg(self.path("output").join(image)));
        let names = listing.lines().filter_map(|line| line.split('/').nth(5));
        let mut names: Vec<_> =
            names.filter(|name| !name.starts_with('.')).map(str::to_owned).collect();
        names.sort();
        names
    }

    /// The modules that the last build installed and compiled, in order.
    pub fn installed(&self) -> Vec<String> {
        let files = self.list(TASK_IMAGE, "/runtime/packages/__pycache__");
        files.iter().filter_map(|name| Some(name.split_once(".cpython-")?.0.to_owned())).collect()
    }
}

pub struct Index {
    server: Child,
    pub address: String,
    log: PathBuf,
}

impl Index {
    /// One line each: the path, and the logins for the index and for a proxy.
    pub fn requests(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        self.server.kill().unwrap();
        self.server.wait().unwrap();
    }
}

#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{stdout}{}", String::from_utf8_lossy(&output.stderr));
    stdout.into_owned()
}

pub fn utf_16(text: &str) -> Vec<u8> {
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}
