//! Looks through a function's files for what will fail in the guest with a message that hides why.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::mem::discriminant;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use object::elf::{DT_NEEDED, EM_X86_64, FileHeader64};
use object::read::elf::{Dyn, FileHeader};
use object::{Endianness, ReadCache};
use walkdir::WalkDir;

use crate::task::Task;
use crate::{Error, Result, Runtime};

/// Some packages have many optional parts, each with a library of its own.
const MAX_MISSING_SHOWN: usize = 4;

/// For a file that the agent starts.
pub fn check_program(name: &Path, file: &File) -> Result<()> {
    let mut start = [0; 256];
    file.read_at(&mut start, 0)?;
    let first_line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let flaw = match first_line {
        [b'#', b'!', .., b'\r'] => Error::LineEnds,
        [0xef, 0xbb, 0xbf, b'#', b'!', ..] | [0xff, 0xfe, b'#', ..] => Error::ByteOrderMark,
        [0xcf, 0xfa, 0xed, 0xfe, ..] | [b'M', b'Z', ..] => Error::ForeignProgram,
        [0x7f, b'E', b'L', b'F', ..] if start[18..20] != EM_X86_64.to_le_bytes() => {
            Error::ForeignProgram
        }
        _ => return Ok(()),
    };
    Err(flaw(name.into()))
}

/// `libraries` are the names of those in the root image.
pub fn warnings(
    task: &Task,
    runtime: Runtime,
    mut libraries: BTreeSet<String>,
) -> Result<Vec<String>> {
    let mut needed = BTreeMap::new();
    let mut modules = BTreeMap::<_, Vec<_>>::new();
    for entry in WalkDir::new(task.path()).sort_by_file_name() {
        let entry = entry.map_err(io::Error::from)?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let path = entry.path().strip_prefix(task.path()).unwrap_or(entry.path());
        if !entry.file_type().is_file() {
            libraries.insert(name);
            continue;
        }
        if let Some((module, built_for)) = python_module(&name) {
            modules.entry(path.with_file_name(module)).or_default().push(built_for);
        }
        let is_library = name.contains(".so") || name.ends_with(".node");
        let mode = entry.metadata().map_err(io::Error::from)?.permissions().mode();
        if is_library || mode & 0o111 != 0 {
            let needs = needed_libraries(File::open(entry.path())?).unwrap_or_default();
            // npm packages bring a build for each C library, and pick one.
            if !is_library || !needs.iter().any(|need| need.contains("musl") || need == "libc.so") {
                needed.extend(needs.into_iter().map(|library| (library, name.clone())));
            }
            libraries.insert(name);
        }
    }
    let missing = needed.iter().filter(|(library, _)| !libraries.contains(*library));
    let missing = missing.take(MAX_MISSING_SHOWN).map(|(library, user)| {
        format!(
            "{user} needs the shared library {library}, which the guest lacks: put it into `lib/` of \
             the function or a layer, or add its Debian package with --package"
        )
    });
    let own = runtime.to_string();
    let foreign = modules.iter().filter(|_| matches!(runtime, Runtime::Python(_)));
    let foreign = foreign.filter(|(_, built_for)| !built_for.contains(&own)).take(1);
    let foreign = foreign.map(|(module, built_for)| {
        let module = module.iter().skip(1).collect::<std::path::PathBuf>();
        let way_out = match Runtime::named(&built_for[0]) {
            Some(other) => format!("deploy with --runtime {other}, or"),
            None => "choose another --runtime, or".into(),
        };
        format!(
            "the vendored module {} was built for {}, and the runtime is {own} on Linux x86_64: \
             {way_out} remove the package and list it in requirements.txt",
            module.display(),
            built_for[0]
        )
    });
    Ok(foreign.chain(unsearched_layer(task, runtime)).chain(missing).collect())
}

/// A layer may keep its packages in a directory that only one version of a language searches.
fn unsearched_layer(task: &Task, runtime: Runtime) -> Option<String> {
    let has_packages = |runtime| match runtime {
        Runtime::Python(_) => task.opt().join(format!("python/lib/{runtime}")).is_dir(),
        Runtime::Node(major) => task.opt().join(format!("nodejs/node{major}")).is_dir(),
        Runtime::Provided => false,
    };
    let mut versions = Runtime::all().filter(|other| discriminant(other) == discriminant(&runtime));
    let other = versions.find(|&other| has_packages(other)).filter(|_| !has_packages(runtime))?;
    Some(format!(
        "a layer has packages for {other}, and the runtime is {runtime}: deploy with --runtime {other}"
    ))
}

/// From a name like `fast.cpython-312-x86_64-linux-gnu.so`: the module, and what it was built for.
fn python_module(name: &str) -> Option<(&str, String)> {
    let (module, tag) = name.strip_suffix(".so").or(name.strip_suffix(".pyd"))?.split_once('.')?;
    let (minor, platform) =
        tag.strip_prefix("cpython-3").or(tag.strip_prefix("cp3"))?.split_once('-')?;
    let minor = minor.trim_end_matches('m');
    Some(match platform {
        "x86_64-linux-gnu" => (module, format!("python3.{minor}")),
        _ => (module, format!("python3.{minor} on {platform}")),
    })
}

/// `None` unless the file is a dynamic program or library for this CPU.
fn needed_libraries(file: File) -> Option<Vec<String>> {
    let data = &ReadCache::new(file);
    let header = FileHeader64::<Endianness>::parse(data).ok()?;
    let endian = header.endian().ok().filter(|&endian| header.e_machine(endian) == EM_X86_64)?;
    let sections = header.sections(endian, data).ok()?;
    let (entries, strings) = sections.dynamic(endian, data).ok()??;
    let strings = sections.strings(endian, data, strings).ok()?;
    let needed = entries.iter().filter(|entry| entry.d_tag(endian) == DT_NEEDED);
    let names = needed.filter_map(|entry| entry.string(endian, strings).ok());
    let name = |path: &[u8]| String::from_utf8_lossy(path).rsplit('/').next().map(str::to_owned);
    Some(names.filter_map(name).collect())
}
