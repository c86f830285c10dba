//! Lets processes see that they have been through a snapshot, and finds those that do not look.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use quickthaw_protocol::GENERATION_FILE;

/// These mostly just start the program that matters.
const WRAPPERS: [&str; 9] =
    ["ash", "bash", "busybox", "curl", "dash", "env", "sh", "sleep", "tini"];

/// Call it while all processes are stopped. A restore then has nothing to write.
pub fn advance() -> io::Result<()> {
    let mut options = File::options();
    let file = options.read(true).write(true).create(true).open(GENERATION_FILE)?;
    let mut count = [0; 4];
    file.read_at(&mut count, 0)?;
    file.write_all_at(&(u32::from_le_bytes(count) + 1).to_le_bytes(), 0)
}

/// The programs that do not reseed. A wrapper counts only if nothing else runs, and `curl` never.
pub fn unseeded_programs() -> Vec<String> {
    let mut programs = Vec::new();
    let mut any_reseeds = false;
    for process in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let is_other = process.file_name().to_str().and_then(|id| id.parse::<u32>().ok()) > Some(1);
        // The kernel's threads have no program.
        let Some(program) = process.path().join("exe").read_link().ok().filter(|_| is_other) else {
            continue;
        };
        match reseeds(&process.path()) {
            true => any_reseeds = true,
            false => programs.extend(program.file_name().map(|name| name.display().to_string())),
        }
    }
    let is_wrapper = |name: &String| WRAPPERS.contains(&name.as_str());
    if any_reseeds || !programs.iter().all(is_wrapper) {
        programs.retain(|name| !is_wrapper(name));
    }
    programs.retain(|name| name != "curl");
    programs.sort();
    programs.dedup();
    programs
}

fn reseeds(process: &Path) -> bool {
    let mut descriptors = fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
    descriptors.any(|fd| fd.path().read_link().is_ok_and(|file| file == Path::new(GENERATION_FILE)))
}
