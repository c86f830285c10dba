//! The command to launch, and which commands share a profile.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{self, Path, PathBuf};

use serde::{Deserialize, Serialize};

/// Programs whose launch depends on their first operand more than on themselves.
const INTERPRETERS: [&str; 22] = [
    "bash", "bun", "dash", "deno", "dotnet", "electron", "env", "java", "julia", "lua", "mono",
    "node", "nodejs", "npx", "perl", "php", "pypy", "python", "Rscript", "ruby", "sh", "zsh",
];

/// Options of theirs whose value is not what they run.
const OPTIONS_WITH_VALUE: [&str; 7] =
    ["-cp", "-classpath", "--class-path", "--module-path", "--require", "-W", "-X"];

#[derive(Clone, Debug)]
pub struct Program {
    /// The program as it was named, then its arguments.
    pub command: Vec<OsString>,
}

impl Program {
    /// `None` if there is no such executable.
    pub fn key(&self) -> Option<ProgramKey> {
        let (name, arguments) = self.command.split_first()?;
        let executable = candidates(name).next()?;
        let script = is_interpreter(&executable).then(|| first_operand(arguments)).flatten();
        let script = script.map(|operand| match path::absolute(operand) {
            Ok(file) if file.is_file() => file.into(),
            _ => operand.clone(),
        });
        Some(ProgramKey {
            executable: executable.into_os_string().into_vec(),
            script: script.unwrap_or_default().into_vec(),
        })
    }

    /// Becomes the program. Returns only if that fails.
    pub fn exec(&self) -> io::Error {
        crate::sys::inherited::exec(&self.command)
    }
}

/// What a profile is about: an executable, and the script if that is an interpreter.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProgramKey {
    /// Symlinks are not resolved: two virtual environments share a Python, and little else.
    #[serde(with = "serde_bytes")]
    executable: Vec<u8>,
    #[serde(with = "serde_bytes")]
    script: Vec<u8>,
}

impl ProgramKey {
    pub fn executable(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.executable))
    }

    /// The file, module or code that an interpreter was asked to run.
    pub fn script(&self) -> Option<&OsStr> {
        (!self.script.is_empty()).then(|| OsStr::from_bytes(&self.script))
    }

    /// A short name that is safe in a path and on a command line.
    pub fn name(&self) -> String {
        let plain = |c: char| if c.is_ascii_alphanumeric() || "._+".contains(c) { c } else { '_' };
        let program = self.executable().file_name().unwrap_or_default().to_string_lossy();
        let program: String = program.trim_start_matches('.').chars().take(32).map(plain).collect();
        let hash = blake3::hash(&[&self.executable[..], &self.script].join(&0));
        format!("{program}-{}", &hash.to_hex()[..10])
    }
}

/// The executables that `name` can stand for, in the order of `PATH`.
pub(crate) fn candidates(name: &OsStr) -> impl Iterator<Item = PathBuf> {
    let dirs = env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    search(name, &dirs)
}

/// Finds what `execvp` would, which unlike `which` takes `~` for an ordinary name.
fn search<'a>(name: &'a OsStr, dirs: &OsStr) -> impl Iterator<Item = PathBuf> + use<'a> {
    let literal = env::join_paths(env::split_paths(dirs).map(|dir| Path::new(".").join(dir)));
    let found = which::which_in_all(name, literal.ok(), ".").into_iter().flatten();
    found.filter_map(|path| path::absolute(path).ok())
}

fn is_interpreter(executable: &Path) -> bool {
    let name = executable.file_name().unwrap_or_default().to_string_lossy();
    INTERPRETERS.contains(&name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.'))
}

fn first_operand(arguments: &[OsString]) -> Option<&OsString> {
    let mut words = arguments.iter();
    while let Some(word) = words.next() {
        if OPTIONS_WITH_VALUE.iter().any(|option| word == option) {
            words.next();
        } else if !word.as_bytes().starts_with(b"-") {
            return Some(word);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(command: &str) -> String {
        Program { command: command.split(' ').map(Into::into).collect() }.key().unwrap().name()
    }

    #[test]
    fn arguments_share_a_profile_but_scripts_do_not() {
        assert_eq!(name("cat a"), name("cat -n b"));
        assert_eq!(name("sh -e one a"), name("sh one b"));
        assert_ne!(name("sh one"), name("sh two"));
        assert_ne!(name("sh -cp jars one"), name("sh -cp jars two"));
    }
}
