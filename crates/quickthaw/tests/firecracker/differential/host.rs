//! The limits and file systems of the hosts on which VMs live.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::cgroup::Cgroup;
use crate::support::*;

#[derive(Clone, Copy, Debug)]
pub enum Limit {
    None,
    MemoryMib(u64),
    Threads(u64),
    Descriptors(u64),
    /// The system call with this number fails with `EPERM`.
    Refused(u64),
}

/// Dropping it waits until every process that was started in it has ended.
pub struct Confinement {
    words: Vec<String>,
    _cgroup: Cgroup,
}

impl Confinement {
    /// Its processes are killed after `seconds`.
    pub fn new(limit: Limit, seconds: u32) -> Self {
        let cgroup = match limit {
            Limit::MemoryMib(mib) => Cgroup::with_memory(mib << 20),
            Limit::Threads(count) => Cgroup::with_threads(count),
            _ => Cgroup::with_threads(1000),
        };
        let script = |name| format!("{}/tests/firecracker/{name}", env!("CARGO_MANIFEST_DIR"));
        let python = |name| ["/usr/bin/python3".into(), "-IS".into(), script(name)];
        let mut words = python("differential/confine.py").to_vec();
        words.extend([format!("seconds={seconds}"), format!("cgroup={}", cgroup.path().display())]);
        if let Limit::Descriptors(count) = limit {
            words.push(format!("descriptors={count}"));
        }
        words.push("--".into());
        if let Limit::Refused(number) = limit {
            words.extend(python("refuse.py").into_iter().chain([number.to_string()]));
        }
        Self { words, _cgroup: cgroup }
    }

    /// Goes before a command.
    pub fn prefix(&self) -> Vec<&str> {
        self.words.iter().map(String::as_str).collect()
    }
}

/// An empty file system, until it is dropped.
pub struct Mount {
    pub path: PathBuf,
    _beneath: Home,
}

impl Mount {
    pub fn new(kind: &str) -> Self {
        let beneath = Home::new();
        let [path, image, lower, upper, work] = ["mount", "image", "lower", "upper", "work"]
            .map(|name| beneath.folder.path().join(name));
        for folder in [&path, &lower, &upper, &work] {
            fs::create_dir(folder).unwrap();
        }
        let (options, source) = match kind {
            "tmpfs" => ("size=2g,mode=755".into(), Path::new("none")),
            "overlay" => {
                let [lower, upper, work] = [&lower, &upper, &work].map(|folder| folder.display());
                (format!("lowerdir={lower},upperdir={upper},workdir={work}"), Path::new("none"))
            }
            _ => {
                File::create(&image).unwrap().set_len(2 << 30).unwrap();
                run(Command::new(format!("mkfs.{kind}")).arg("-q").arg(&image)).ok();
                ("loop".into(), &*image)
            }
        };
        run(Command::new("mount").args(["-t", kind, "-o", &options]).arg(source).arg(&path)).ok();
        if source == image {
            // More readahead would enlarge stock's diffs, and so hide ours.
            let script = r#"blockdev --setra 256 "$(findmnt --noheadings --output SOURCE "$0")""#;
            run(Command::new("sh").args(["-c", script]).arg(&path)).ok();
        }
        Self { path, _beneath: beneath }
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        run(Command::new("umount").arg("--lazy").arg(&self.path)).ok();
    }
}
