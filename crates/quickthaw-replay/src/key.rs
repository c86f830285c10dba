//! Which commands share a profile, and the files in the store that say so.

use alloc::string::String;
use alloc::vec::Vec;

use rustix::fs::{self, Access};

use crate::command::{self, Words};
use crate::paths::{self, absolute, below, is_file};

pub const PROFILE: &str = "profile";
/// A symlink under a [`Key::portable`] name, to the profile that was last learned for it.
pub const ALIAS: &str = "alias";
/// An empty file under a [`Key::general`] name: the program gets no more profiles for subcommands.
pub const FULL: &str = "full";

const MAX_WRAPPERS: usize = 8;

/// What the meaning of a command depends on.
#[derive(Clone, Copy, Debug)]
pub struct Context<'a> {
    pub path: Option<&'a [u8]>,
    pub working: &'a [u8],
    pub home: &'a [u8],
}

/// What a profile is about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    /// Symlinks are not resolved: two virtual environments share a Python, and little else.
    pub executable: Vec<u8>,
    /// An interpreter's script, a runner's command, a subcommand, or nothing.
    pub script: Vec<u8>,
    /// Then `script` is a guess, so the number of such profiles is bounded.
    pub is_subcommand: bool,
}

impl Key {
    /// Of the innermost program that can be found. `None` if there is no such executable.
    pub fn of(words: &Words, context: Context<'_>) -> Option<Self> {
        let (executable, words) = innermost(words, context)?;
        let script = |words| command::script(words).map(|script| located(script, context));
        let (script, is_subcommand) = match command::run_by(&words) {
            Some(inner) => {
                let task = script(inner).or_else(|| subcommand(inner));
                let parts: Vec<_> = [inner[0].clone()].into_iter().chain(task).collect();
                (parts.join(&b' '), false)
            }
            None if command::is_interpreter(&executable) => {
                (script(&words).unwrap_or_default(), false)
            }
            None => subcommand(&words).map_or((Vec::new(), false), |word| (word, true)),
        };
        Some(Self { executable, script, is_subcommand })
    }

    /// Without regard to wrappers and subcommands, which is how profiles of version 1 are named.
    pub fn literal(words: &Words, context: Context<'_>) -> Option<Self> {
        let executable =
            paths::executables(words.first()?, context.path, context.working).next()?;
        let script = command::script(words).map(|script| located(script, context));
        Some(Self { executable, script: script.unwrap_or_default(), is_subcommand: false })
    }

    /// For all uses of the program that have no profile of their own.
    pub fn general(&self) -> Self {
        Self { executable: self.executable.clone(), script: Vec::new(), is_subcommand: false }
    }

    /// The same wherever the working and home folders are. `None` if it names neither.
    pub fn portable(&self, context: Context<'_>) -> Option<Self> {
        let shorten = |text: &Vec<u8>| {
            // A runner's script follows the name of its interpreter.
            let (lead, path) = text.split_at(text.iter().position(|&b| b == b'/').unwrap_or(0));
            let mut folders = [(b".", context.working), (b"~", context.home)].into_iter();
            let short =
                folders.find_map(|(sign, at)| Some([lead, sign, below(path, at)?].concat()));
            short.unwrap_or_else(|| text.clone())
        };
        let key =
            Self { executable: shorten(&self.executable), script: shorten(&self.script), ..*self };
        (key != *self).then_some(key)
    }

    /// The key itself, unless its program has all the profiles that it may have.
    pub fn bounded(self, store: &[u8]) -> Self {
        let exists = |path: Vec<u8>| fs::access(path, Access::EXISTS).is_ok();
        let is_surplus = self.is_subcommand
            && !exists(self.file(store, PROFILE))
            && exists(self.general().file(store, FULL));
        if is_surplus { self.general() } else { self }
    }

    /// A short name that is safe in a path and on a command line.
    pub fn name(&self) -> String {
        let plain = |c: char| if c.is_ascii_alphanumeric() || "._+".contains(c) { c } else { '_' };
        let program = String::from_utf8_lossy(paths::file_name(&self.executable));
        let program: String = program.trim_start_matches('.').chars().take(32).map(plain).collect();
        let hash = blake3::hash(&[&self.executable[..], &self.script].join(&0));
        program + "-" + &hash.to_hex()[..10]
    }

    pub fn file(&self, store: &[u8], extension: &str) -> Vec<u8> {
        [store, b"/", self.name().as_bytes(), b".", extension.as_bytes()].concat()
    }
}

/// The executable behind all wrappers, and its own command line.
pub fn innermost(words: &Words, context: Context<'_>) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
    let mut layers = alloc::vec![(words.to_vec(), context.path.map(<[u8]>::to_vec))];
    while let Some((outer, path)) = layers.last().filter(|_| layers.len() <= MAX_WRAPPERS)
        && let Some(mut inner) = command::wrapped(outer)
    {
        let assignments = inner.iter().take_while(|word| command::is_assignment(word)).count();
        let assigned = inner.drain(..assignments).filter(|word| word.starts_with(b"PATH="));
        let path = assigned.fold(path.clone(), |_, word| Some(word[b"PATH=".len()..].to_vec()));
        layers.push((inner, path));
    }
    layers.into_iter().rev().find_map(|(words, path)| {
        let executable =
            paths::executables(words.first()?, path.as_deref(), context.working).next();
        Some((executable?, words))
    })
}

fn located(script: &[u8], context: Context<'_>) -> Vec<u8> {
    if is_file(script) { absolute(script, context.working) } else { script.to_vec() }
}

fn subcommand(words: &Words) -> Option<Vec<u8>> {
    command::subcommand(words).filter(|word| !is_file(word)).map(<[u8]>::to_vec)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONTEXT: Context<'_> = Context { path: None, working: b"/usr", home: b"/etc" };

    /// An underscore stands for a space within a word.
    fn words(command: &str) -> Vec<Vec<u8>> {
        command.split(' ').map(|word| word.replace('_', " ").into()).collect()
    }

    fn name(command: &str) -> String {
        Key::of(&words(command), CONTEXT).unwrap().name()
    }

    #[test]
    fn arguments_share_a_profile_but_scripts_and_subcommands_do_not() {
        assert_eq!(name("cat a"), name("cat -n b.txt"));
        assert_eq!(name("sh -e one a"), name("sh one b"));
        assert_ne!(name("sh one"), name("sh two"));
        assert_ne!(name("sh -cp jars one"), name("sh -cp jars two"));
        assert_ne!(name("cat log"), name("cat status"));
        assert_eq!(name("cat -C folder log -3"), name("cat log"));
    }

    #[test]
    fn wrappers_are_seen_through() {
        for wrapped in [
            "env -u B A=1 cat log",
            "nice -n 5 timeout -k 1 10 cat log",
            "sh -ec A=1_exec_'cat'_log_>out_2>&1",
            "sh -c \"$0\"_\"$@\" cat log",
            "env PATH=/missing:/bin nohup cat log",
        ] {
            assert_eq!(name(wrapped), name("cat log"), "{wrapped}");
        }
        for opaque in ["sh -c cat_log|wc", "sh -c cat_'log", "sh cat", "sh -c no-such-program"] {
            assert!(name(opaque).starts_with("sh-"), "{opaque}");
        }
        assert!(name("env").starts_with("env-"));
    }

    #[test]
    fn a_runner_is_followed_to_its_command() {
        let inner = |command| command::run_by(&words(command)).map(|inner| inner.join(&b' '));
        assert_eq!(inner("/bin/uv -q run --with rich pytest -x").unwrap(), b"pytest -x");
        assert_eq!(inner("npx -y -p typescript tsc").unwrap(), b"tsc");
        assert_eq!([inner("uv sync"), inner("uv run")], [None, None]);
    }

    #[test]
    fn a_portable_key_names_no_folder_that_moves() {
        let key = |executable: &str, script: &str| Key {
            executable: executable.into(),
            script: script.into(),
            is_subcommand: false,
        };
        let portable = key("/usr/bin/uv", "python /etc/a.py").portable(CONTEXT);
        assert_eq!(portable, Some(key("./bin/uv", "python ~/a.py")));
        assert_eq!(key("/usrx/uv", "").portable(CONTEXT), None);
    }
}
