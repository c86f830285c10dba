//! The command that starts a directory's runtime, and the variables that Lambda gives it.

use std::collections::BTreeMap;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::error::if_present;
use crate::task::{Task, layer_modules};
use crate::{Entry, Error, Result, Runtime, reseed, review, server};

pub const PATH: &str = "/var/lang/bin:/usr/local/bin:/usr/bin:/bin:/opt/bin:/usr/sbin";

/// Lambda's, with Debian's directory for the system's. `/var/lang/lib` is left out: the interpreter
/// finds it by itself, and its libraries would replace Debian's in every other program.
const LIBRARY_PATH: &str =
    "/usr/lib/x86_64-linux-gnu:/var/runtime:/var/runtime/lib:/var/task:/var/task/lib:/opt/lib";

/// The runtime comes first, so that its hook registry is the only one.
const BOOTSTRAP_PYTHON_PATH: &str =
    "/var/runtime/python:/var/task:/var/runtime/packages:/opt/python";

const HEAP_OPTION: &str = "--max-old-space-size=";

/// A server has no `handler`, and gets none of the variables by which programs recognize Lambda. Its
/// `server_command` takes the place of a `bootstrap`.
pub fn of_task(
    task: &Task,
    runtime: Runtime,
    handler: Option<&str>,
    server_command: Option<&str>,
    memory_mib: u32,
) -> Result<Entry> {
    let mut environment = BTreeMap::new();
    let mut set = |name: &str, value: &str| environment.insert(name.to_owned(), value.to_owned());
    if let Some(handler) = handler {
        check_handler(runtime, handler)?;
        prepare_extensions(task)?;
        set("_HANDLER", handler);
        set("AWS_XRAY_CONTEXT_MISSING", "LOG_ERROR");
        set("AWS_XRAY_DAEMON_ADDRESS", "127.0.0.1:2000");
        set("LAMBDA_RUNTIME_DIR", "/var/runtime");
        set("LAMBDA_TASK_ROOT", "/var/task");
        if runtime != Runtime::Provided {
            set("AWS_EXECUTION_ENV", &format!("AWS_Lambda_{runtime}"));
        }
    }
    set("JAVA_TOOL_OPTIONS", &reseed::jvm_option("/var/runtime/jvm"));
    set("LANG", "en_US.UTF-8");
    set("LD_LIBRARY_PATH", LIBRARY_PATH);
    set("NODE_OPTIONS", &reseed::node_option("/var/runtime/node"));
    set("PATH", PATH);
    set("PYTHONPATH", "/var/runtime/python");
    if let Runtime::Node(major) = runtime {
        let [own, shared] = layer_modules(major);
        set(
            "NODE_PATH",
            &format!("/{own}:/{shared}:/var/runtime/node_modules:/var/runtime:/var/task"),
        );
    }
    let command = match (runtime, handler) {
        (Runtime::Python(_), Some(_)) => {
            vec![
                format!("/var/lang/bin/{runtime}"),
                "/var/runtime/python/quickthaw_runtime.py".into(),
            ]
        }
        (Runtime::Node(_), Some(_)) => vec![
            "/var/lang/bin/node".into(),
            "--expose-gc".into(),
            // Its timer would be due in every clone, and start a collection before the first event.
            "--no-memory-reducer".into(),
            "--max-http-header-size=81920".into(),
            heap_option(memory_mib),
            "/var/runtime/node/index.mjs".into(),
        ],
        _ => {
            set("PYTHONPATH", BOOTSTRAP_PYTHON_PATH);
            set("PATH", &format!("{PATH}:/var/runtime/packages/bin:/var/task/node_modules/.bin"));
            match server_command {
                Some(text) => server::in_shell(text),
                None => vec![prepare_bootstrap(task)?.into()],
            }
        }
    };
    Ok(Entry { command, working_directory: "/var/task".into(), environment, writable: None })
}

/// Returns its path in the guest.
fn prepare_bootstrap(task: &Task) -> Result<&'static str> {
    let (staged, in_guest) = match task.code().join("bootstrap").is_file() {
        true => ("task/bootstrap", "/var/task/bootstrap"),
        false => ("opt/bootstrap", "/opt/bootstrap"),
    };
    prepare_program(task, staged.as_ref()).map(|()| in_guest)
}

/// Fits the entry of a directory's images to another size of memory.
pub fn resize(entry: &mut Entry, memory_mib: u32) {
    for argument in entry.command.iter_mut().filter(|it| it.starts_with(HEAP_OPTION)) {
        *argument = heap_option(memory_mib);
    }
}

/// V8 would stop at half of the memory.
fn heap_option(memory_mib: u32) -> String {
    format!("{HEAP_OPTION}{}", memory_mib * 9 / 10)
}

fn check_handler(runtime: Runtime, handler: &str) -> Result<()> {
    let has_two_parts = |(module, name): (&str, &str)| !module.is_empty() && !name.is_empty();
    match runtime == Runtime::Provided || handler.rsplit_once('.').is_some_and(has_two_parts) {
        true => Ok(()),
        false => Err(Error::Handler(handler.to_owned())),
    }
}

fn prepare_extensions(task: &Task) -> Result<()> {
    let entries = if_present(task.tree.list("opt/extensions".as_ref()))?.unwrap_or_default();
    entries
        .iter()
        .filter(|(_, is_dir)| !is_dir)
        .try_for_each(|(path, _)| prepare_program(task, path))
}

fn prepare_program(task: &Task, path: &Path) -> Result<()> {
    let name = path.strip_prefix("task").or(path.strip_prefix("opt")).unwrap_or(path);
    let file = task.tree.open(path).map_err(Error::in_source(name))?;
    review::check_program(name, &file)?;
    // Archives and some file systems lose the mode.
    Ok(file.set_permissions(Permissions::from_mode(0o755))?)
}
