//! A FUSE file system that does not answer, in place of a folder that a launch has searched.

use std::ffi::OsStr;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    FileAttr, FileHandle, FileType, INodeNo, InitFlags, KernelConfig, ReplyAttr, ReplyEntry,
    Request,
};

use crate::sandbox::{Sandbox, eventually};

const SEARCH: &str = "-- sh -c 'for n in $(seq 200); do test -e mnt/$n; done; true'";

#[derive(Clone, Default)]
struct Hung(Arc<Mutex<Vec<ReplyEntry>>>);

impl fuser::Filesystem for Hung {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS).unwrap();
        Ok(())
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let [atime, mtime, ctime, crtime] = [UNIX_EPOCH; 4];
        let [nlink, uid, gid, rdev, blksize, flags] = [0; 6];
        let (kind, perm, size, blocks) = (FileType::Directory, 0o755, 0, 0);
        #[rustfmt::skip]
        let root = FileAttr {
            ino, size, blocks, atime, mtime, ctime, crtime, kind, perm, nlink, uid, gid, rdev, blksize, flags,
        };
        reply.attr(&Duration::ZERO, &root);
    }

    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        self.0.lock().unwrap().push(reply);
    }
}

/// Dropping the result fails the lookups that wait, and unmounts.
fn hang(sandbox: &Sandbox) -> (Hung, fuser::BackgroundSession) {
    let hung = Hung::default();
    let config = fuser::Config::default();
    (hung.clone(), fuser::spawn_mount(hung, sandbox.path("mnt"), &config).unwrap())
}

#[test]
#[ignore = "needs root"]
fn root_many_failed_lookups_are_in_flight_and_none_holds_the_program() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir mnt");
    sandbox.learn(SEARCH);
    let (hung, _mount) = hang(&sandbox);
    sandbox.replay_until("", || hung.0.lock().unwrap().len() >= 16);
    // The output ends too, although the helper cannot.
    assert_eq!(
        sandbox.run(r#"timeout 20 "$RUN" --profile p echo done | timeout 20 cat"#),
        "done\n"
    );
    release(&sandbox, &hung);
}

#[test]
#[ignore = "needs root"]
fn root_a_hung_mount_does_not_hold_the_exit_of_a_recorded_launch() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir mnt");
    sandbox.launch(SEARCH);
    let (hung, _mount) = hang(&sandbox);
    let mut launch = sandbox.shell(r#"exec $AS "$RUN" --profile p true"#).spawn().unwrap();
    eventually(|| launch.try_wait().unwrap().is_some());
    assert!(launch.wait().unwrap().success() && sandbox.profile().runs == 1);
    release(&sandbox, &hung);
    assert_eq!(sandbox.profile().runs, 2);
}

/// Fails every lookup until the helpers have left the mount.
fn release(sandbox: &Sandbox, hung: &Hung) {
    eventually(|| {
        while hung.0.lock().unwrap().drain(..).count() > 0 {
            std::thread::sleep(Duration::from_millis(2));
        }
        !sandbox.path(".p.recording").exists() && sandbox.output("umount mnt").status.success()
    });
}
