//! Someone else's Firecracker, known by its API socket alone.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use quickthaw_sys::{OrLog, path_of, procfs};
use rustix::fs::{MemfdFlags, Mode, OFlags, memfd_create};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::api::Api;
use crate::process::SNAPSHOT_TIMEOUT;

#[derive(Debug)]
pub struct RunningVm {
    api: Api,
    pub pid: u32,
}

/// A block device or a `virtio-pmem` device.
#[derive(Clone, Debug)]
pub struct ConfiguredDrive {
    pub id: String,
    /// As Firecracker sees it.
    pub path: PathBuf,
    pub is_read_only: bool,
    /// Firecracker maps it, and keeps no descriptor.
    pub is_pmem: bool,
}

/// How Firecracker gets at a file that it writes for us.
#[derive(Clone, Copy)]
enum Way {
    /// Through our `/proc/PID/fd`, so that nothing is left if we are killed.
    Descriptor,
    /// In its working directory, which is all that a jail offers.
    Name,
}

struct Output {
    file: File,
    /// As Firecracker sees it.
    path: String,
    _name: Option<NamedTempFile>,
}

/// Where the path of process `pid` leads, whatever its root and working directory are.
pub fn path_in_process(pid: u32, path: &Path) -> PathBuf {
    match path.strip_prefix("/") {
        Ok(relative) => Path::new(&format!("/proc/{pid}/root")).join(relative),
        Err(_) => Path::new(&format!("/proc/{pid}/cwd")).join(path),
    }
}

impl RunningVm {
    pub fn connect(socket: &Path) -> io::Result<Self> {
        // A jail's path is often too long for a socket address.
        let handle = rustix::fs::open(socket, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let stream = UnixStream::connect(path_of(&handle))?;
        let pid = rustix::net::sockopt::socket_peercred(&stream)?.pid.as_raw_pid().cast_unsigned();
        let descriptors = procfs::descriptors(pid).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot look at process {pid}: {error}"))
        })?;
        if !descriptors.iter().any(|descriptor| descriptor.is("anon_inode:kvm-vm")) {
            return Err(io::Error::other(format!("process {pid} listens there, and has no VM")));
        }
        Ok(Self { api: Api::new(stream)?, pid })
    }

    /// Stops its devices too.
    pub fn pause(&self) -> io::Result<()> {
        self.api.call("PATCH", "/vm", &json!({"state": "Paused"}))
    }

    pub fn is_paused(&self) -> io::Result<bool> {
        Ok(self.api.get_json("/")?["state"] == "Paused")
    }

    pub fn drives(&self) -> io::Result<Vec<ConfiguredDrive>> {
        let config = self.api.get_json("/vm/config")?;
        let kinds = [("drives", "drive_id", "is_read_only"), ("pmem", "id", "read_only")];
        let mut drives = Vec::new();
        for (list, id, read_only) in kinds {
            let first = drives.len();
            for drive in config[list].as_array().into_iter().flatten() {
                let text = |value: &Value| value.as_str().map(str::to_owned);
                let (id, path) =
                    text(&drive[id]).zip(text(&drive["path_on_host"])).ok_or_else(|| {
                        io::Error::other(
                            "it has a drive that is not a file, such as one of vhost-user",
                        )
                    })?;
                let (is_read_only, is_pmem) = (drive[read_only] == true, list == "pmem");
                drives.push(ConfiguredDrive { id, path: path.into(), is_read_only, is_pmem });
            }
            // Firecracker lists them in no fixed order.
            drives[first..].sort_by(|a, b| a.id.cmp(&b.id));
        }
        Ok(drives)
    }

    /// The state file alone. Whoever reads it must check that it is whole.
    ///
    /// Firecracker has no call for that. But it writes the state before it opens the memory file, so
    /// it is given one that cannot be opened. Its tracking of dirty pages is not reset then.
    pub fn state(&self, is_whole: impl Fn(&File) -> bool) -> io::Result<File> {
        self.either_way(|way| {
            let state =
                self.output(way, || Ok(memfd_create("state", MemfdFlags::CLOEXEC)?.into()))?;
            match self.snapshot(&state.path, "") {
                Err(error) if !is_whole(&state.file) => Err(error),
                _ => Ok(state.file),
            }
        })
    }

    /// The state file and the whole memory file, which have no names. They are in `scratch` if
    /// Firecracker can reach that.
    pub fn full_snapshot(&self, scratch: &Path) -> io::Result<(File, File)> {
        self.either_way(|way| {
            let new = || self.output(way, || tempfile::tempfile_in(scratch));
            let (state, memory) = (new()?, new()?);
            self.snapshot(&state.path, &memory.path).map(|()| (state.file, memory.file))
        })
    }

    fn either_way<T>(&self, work: impl Fn(Way) -> io::Result<T>) -> io::Result<T> {
        match work(Way::Descriptor) {
            // A full disk is no reason to fill another one.
            Err(error) if error.to_string().contains("No space left") => Err(error),
            first => first.or_log("pass a file by descriptor").map_or_else(|| work(Way::Name), Ok),
        }
    }

    fn snapshot(&self, state: &str, memory: &str) -> io::Result<()> {
        self.api.set_timeout(SNAPSHOT_TIMEOUT)?;
        let request =
            json!({"snapshot_type": "Full", "snapshot_path": state, "mem_file_path": memory});
        let said = |error| io::Error::other(format!("Firecracker took no snapshot: {error}"));
        self.api.call("PUT", "/snapshot/create", &request).map_err(said)
    }

    fn output(&self, way: Way, unnamed: impl Fn() -> io::Result<File>) -> io::Result<Output> {
        let vmm = std::fs::metadata(format!("/proc/{}", self.pid))?;
        if let Way::Descriptor = way {
            let file = unnamed()?;
            let path =
                path_of(&file).to_string_lossy().replace("self", &std::process::id().to_string());
            let (ours, seen) =
                (file.metadata()?, path_in_process(self.pid, path.as_ref()).metadata()?);
            if (ours.dev(), ours.ino(), ours.uid()) != (seen.dev(), seen.ino(), vmm.uid()) {
                return Err(io::Error::other("Firecracker has another /proc, or another user"));
            }
            return Ok(Output { file, path, _name: None });
        }
        let dir = path_in_process(self.pid, "".as_ref());
        let name =
            tempfile::Builder::new().prefix(".quickthaw-").tempfile_in(dir).map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("cannot write to Firecracker's working directory: {error}"),
                )
            })?;
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        let user = procfs::field(&status, "Uid:").and_then(|user| user.try_into().ok());
        fchown(name.as_file(), user, None)?;
        let path = name.path().file_name().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Output { file: name.as_file().try_clone()?, path, _name: Some(name) })
    }
}
