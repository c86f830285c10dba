//! The host's programs that a build runs.

use std::path::PathBuf;

use quickthaw_sys::find_program;

use crate::job::Job;
use crate::sandbox::HOST_LIBRARIES;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug)]
pub struct Tool {
    pub program: &'static str,
    pub package: &'static str,
}

pub const MMDEBSTRAP: Tool = Tool { program: "mmdebstrap", package: "mmdebstrap" };
pub const MKE2FS: Tool = Tool { program: "mke2fs", package: "e2fsprogs" };
pub const XZ: Tool = Tool { program: "xz", package: "xz-utils" };
pub const ZSTD: Tool = Tool { program: "zstd", package: "zstd" };
pub const GZIP: Tool = Tool { program: "gzip", package: "gzip" };
pub const LZ4: Tool = Tool { program: "lz4", package: "lz4" };
/// For the runtimes that Debian lacks.
pub const MICROMAMBA: Tool = Tool { program: "micromamba", package: "micromamba" };

pub const REQUIRED: [Tool; 4] = [MMDEBSTRAP, MKE2FS, XZ, ZSTD];

impl Tool {
    pub fn locate(self) -> Result<PathBuf> {
        let Self { program, package } = self;
        find_program(program).ok_or(Error::ToolMissing { program, package })
    }

    /// A run of this program, which can load its libraries and nothing else so far.
    pub(crate) fn job(self, step: &'static str) -> Result<Job<'static>> {
        let program = self.locate()?;
        let mut job = Job::new(step, &program);
        job.sandbox.allow_reading(HOST_LIBRARIES);
        // One that is installed under a prefix of its own has its libraries there.
        let installed = fs_err::canonicalize(program)?;
        let programs =
            installed.parent().filter(|dir| dir.ends_with("bin") || dir.ends_with("sbin"));
        job.sandbox.allow_reading(programs.map(|dir| dir.with_file_name("lib")));
        Ok(job)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::check_confinement;

    fn job(program: &'static str) -> Job<'static> {
        check_confinement().expect("this test needs a kernel with Landlock");
        Tool { program, package: "coreutils" }.job("testing").unwrap()
    }

    fn failure(job: Job<'_>) -> String {
        job.run().unwrap_err().to_string()
    }

    #[test]
    fn a_tool_reads_only_what_it_is_given() {
        let scratch = tempfile::tempdir().unwrap();
        let tree = scratch.path().join("tree");
        let secret = scratch.path().join("secret");
        fs::create_dir(&tree).unwrap();
        fs::write(tree.join("own"), "staged").unwrap();
        fs::write(&secret, "dummy").unwrap();
        std::os::unix::fs::symlink(&secret, tree.join("link")).unwrap();
        let parent = PathBuf::from(format!("/proc/{}", std::process::id()));
        let through_proc = parent.join("root").join(secret.strip_prefix("/").unwrap());
        let mut cat = job("cat");
        cat.sandbox.allow_reading([&tree]);
        cat.command.args([tree.join("own"), tree.join("link"), tree.join("../secret")]);
        cat.command.args([secret, through_proc, parent.join("environ")]);
        let output = failure(cat);
        assert!(output.contains("staged") && !output.contains("dummy"), "{output}");
        assert_eq!(output.matches("Permission denied").count(), 5, "{output}");
    }

    #[test]
    fn a_tool_writes_only_where_it_is_let() {
        let readable = tempfile::tempdir().unwrap();
        let writable = tempfile::tempdir().unwrap();
        let mut touch = job("touch");
        touch.sandbox.allow_reading([readable.path()]);
        touch.sandbox.allow_writing(writable.path());
        touch.command.args([readable.path().join("new"), writable.path().join("new")]);
        assert!(failure(touch).contains("Permission denied"));
        assert!(!readable.path().join("new").exists() && writable.path().join("new").exists());
    }

    #[test]
    fn a_full_disk_or_a_lost_mirror_is_not_the_users_fault() {
        let failing = |message: &str| {
            let mut printf = job("printf");
            printf.command.args(["%s%d", message, "x"]);
            printf
        };
        assert!(failing("bad syntax").run().unwrap_err().is_users_fault());
        assert!(!failing("No space left on device").run().unwrap_err().is_users_fault());
        let fetch = |message| failing(message).run_unconfined(&["no such package"]).unwrap_err();
        assert!(fetch("no such package").is_users_fault());
        assert!(!fetch("Connection refused").is_users_fault());
    }

    #[test]
    fn a_tool_inherits_no_variable() {
        let output = tempfile::NamedTempFile::new().unwrap();
        let mut env = job("env");
        env.command.env("GIVEN", "1");
        env.output = Some(output.reopen().unwrap());
        env.run().unwrap();
        assert_eq!(fs::read_to_string(output).unwrap(), "GIVEN=1\n");
    }

    #[test]
    fn a_tools_messages_show_no_credential() {
        for (url, printed, shown) in [
            ("https://me:p%40ss@host/simple", "me:p%40ss@host,p@ss", "****@host,****"),
            ("https://token@host/simple", "token@host/simple", "****@host/simple"),
            ("https://host/0123456789ab/simple", "/0123456789ab/simple/x", "/****/simple/x"),
            ("me:word@proxy:3128", "http://me:word@proxy:3128", "http://****@proxy:3128"),
        ] {
            let mut printf = job("printf");
            printf.hide_credentials(url);
            // It prints the first argument, and then fails on the second.
            printf.command.args(["<%s>%d", printed, "x"]);
            let output = failure(printf);
            assert!(output.contains(&format!("<{shown}>")), "{output}");
        }
    }
}
