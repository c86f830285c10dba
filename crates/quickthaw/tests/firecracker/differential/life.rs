//! One VM's life, and all that its orchestrator can see of it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::{PAGE_SIZE, cache, sparse, to_usize};
use serde_json::json;

use crate::orchestrator::*;

/// Below this, Firecracker writes things that differ at each load, such as the VM's generation id.
const FIRMWARE_BYTES: usize = 1 << 20;

/// A snapshot with a balloon and four vCPUs, in a folder that also takes what its VMs write.
pub struct Template {
    pub folder: PathBuf,
    pub state: String,
    pub memory: String,
    contents: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Memory {
    digest: String,
    /// The pages below [`FIRMWARE_BYTES`] that are not the template's.
    firmware_changes: BTreeSet<usize>,
}

#[derive(Debug)]
pub struct Life {
    pub answers: Vec<String>,
    /// The template with each diff in turn, and then the full snapshot.
    pub memories: Vec<Memory>,
    pub diff_bytes: Vec<u64>,
}

impl Template {
    pub fn in_folder(folder: &Path) -> Self {
        let mut vm = Vm::start(&[]);
        vm.call("PUT /balloon", json!({"amount_mib": 0, "deflate_on_oom": false}));
        let plain = Plain::boot_bare_with(vm, json!({"vcpu_count": 4, "mem_size_mib": MEMORY_MIB}));
        let [state, memory] = ["vm.state", "vm.mem"].map(|name| path(folder, name));
        let contents = fs::read(&plain.memory).unwrap();
        fs::copy(&plain.state, &state).unwrap();
        fs::write(&memory, &contents).unwrap();
        Self { folder: folder.into(), state, memory, contents }
    }

    /// Loads it from a cold disk. Panics if the VM fails.
    pub fn load(&self, prefix: &[&str], tracks_dirty_pages: bool) -> Vm {
        let memory = File::open(&self.memory).unwrap();
        memory.sync_all().unwrap();
        // Nothing can be evicted from tmpfs.
        _ = cache::evict(&memory);
        match tracks_dirty_pages {
            true => Vm::start(prefix).load_for_diffs(&self.state, &self.memory),
            false => Vm::start(prefix).load(&self.state, "File", &self.memory),
        }
    }

    /// Without tracking, Firecracker's diffs hold what `mincore` calls resident.
    pub fn live(&self, prefix: &[&str], tracks_dirty_pages: bool) -> Life {
        let mut vm = self.load(prefix, tracks_dirty_pages);
        let mut life = Life { answers: Vec::new(), memories: Vec::new(), diff_bytes: Vec::new() };
        let mut merged = self.contents.clone();
        for requests in [&[SAMPLE, bare::SCATTER][..], &[bare::INFLATE, SAMPLE, CHANGE]] {
            life.answers.extend(requests.iter().map(|request| vm.ask(request)));
            let diff = self.snapshot(&mut vm, "Diff");
            let written = sparse::allocated(&diff).unwrap();
            for pages in written.iter() {
                let part = &mut merged[to_usize(pages.offset())..][..to_usize(pages.bytes())];
                diff.read_exact_at(part, pages.offset()).unwrap();
            }
            life.diff_bytes.push(written.bytes());
            life.memories.push(self.describe(&merged));
        }
        self.snapshot(&mut vm, "Full").read_exact_at(&mut merged, 0).unwrap();
        life.memories.push(self.describe(&merged));
        life.answers.push(vm.ask(EVERYTHING));
        life
    }

    fn snapshot(&self, vm: &mut Vm, kind: &str) -> File {
        let [state, memory] = ["next.state", "next.mem"].map(|name| path(&self.folder, name));
        // Firecracker would write a diff into the file that is there.
        _ = fs::remove_file(&memory);
        vm.snapshot(kind, &state, &memory);
        vm.call("PATCH /vm", json!({"state": "Resumed"}));
        File::open(memory).unwrap()
    }

    fn describe(&self, memory: &[u8]) -> Memory {
        let (firmware, rest) = memory.split_at(FIRMWARE_BYTES);
        let page = to_usize(PAGE_SIZE);
        let pairs = firmware.chunks(page).zip(self.contents.chunks(page)).enumerate();
        Memory {
            digest: blake3::hash(rest).to_string(),
            firmware_changes: pairs.filter(|(_, (new, old))| new != old).map(|it| it.0).collect(),
        }
    }
}

fn path(folder: &Path, name: &str) -> String {
    folder.join(name).to_str().unwrap().into()
}
