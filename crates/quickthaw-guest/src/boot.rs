//! From the initramfs to a read-only root with a writable `/tmp`.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, chroot, symlink};
use std::path::{Path, PathBuf};

use quickthaw_protocol::{
    GATEWAY_ADDRESS, GUEST_ADDRESS, GUEST_PREFIX, ROOT_LABEL, TASK_LABEL, TMP_BLOCKS,
};
use rustix::mount::{self, MountFlags};
use rustix::system;

pub fn set_up() -> io::Result<()> {
    mount_at("/dev", "devtmpfs", "devtmpfs", MountFlags::NOSUID, c"")?;
    load_modules()?;
    let root = drive(ROOT_LABEL)?.ok_or_else(|| {
        io::Error::other("no root drive: the kernel needs virtio-mmio, virtio-blk, ACPI and ext4")
    })?;
    mount_at("/root", root, "ext4", MountFlags::RDONLY, c"")?;
    if let Some(task) = drive(TASK_LABEL)? {
        mount_at("/task", task, "ext4", MountFlags::RDONLY, c"")?;
        mount::mount_bind("/task/task", "/root/var/task")?;
        mount::mount_bind("/task/runtime", "/root/var/runtime")?;
        mount::mount_bind("/task/opt", "/root/opt")?;
    }
    let tmp_blocks = fs::read(Path::new("/").join(TMP_BLOCKS))?;
    mount::mount_move("/dev", "/root/dev")?;
    std::env::set_current_dir("/root")?;
    mount::mount_move(".", "/")?;
    chroot(".")?;

    let plain = MountFlags::NOSUID | MountFlags::NODEV;
    mount_at("/proc", "proc", "proc", plain, c"")?;
    mount_at("/sys", "sysfs", "sysfs", plain, c"")?;
    let in_memory = |target| mount_at(target, "tmpfs", "tmpfs", plain, c"mode=1777");
    in_memory("/dev/shm")?;
    cover_run(in_memory)?;
    crate::tmp::mount_region(&tmp_blocks).or_else(|error| {
        eprintln!("quickthaw-guest: /tmp counts against the function's memory: {error}");
        in_memory("/tmp")
    })?;
    for (link, target) in [("fd", ""), ("stdin", "/0"), ("stdout", "/1"), ("stderr", "/2")] {
        symlink(format!("/proc/self/fd{target}"), format!("/dev/{link}"))?;
    }
    system::sethostname(b"localhost")?;
    crate::sys::bring_up(c"lo")?;
    if Path::new("/sys/class/net/eth0").exists() { join_network() } else { Ok(()) }
}

/// Makes `/run` writable. What a container image has there, as those from ko do, stays in sight.
fn cover_run(mount_tmpfs: impl Fn(&'static str) -> io::Result<()>) -> io::Result<()> {
    const BELOW: &str = "/dev/.run";
    fs::create_dir(BELOW)?;
    mount::mount_bind("/run", BELOW)?;
    mount_tmpfs("/run")?;
    for entry in fs::read_dir(BELOW)? {
        let entry = entry?;
        symlink(entry.path(), Path::new("/run").join(entry.file_name()))?;
    }
    Ok(())
}

/// Done once: every clone finds the same gateway.
fn join_network() -> io::Result<()> {
    // Nothing routes IPv6, and its timers would wake each clone.
    if let Err(error) = fs::write("/proc/sys/net/ipv6/conf/eth0/disable_ipv6", "1") {
        eprintln!("quickthaw-guest: cannot turn IPv6 off: {error}");
    }
    crate::sys::bring_up(c"eth0")?;
    crate::sys::configure(c"eth0", GUEST_ADDRESS, GUEST_PREFIX, GATEWAY_ADDRESS)?;
    fs::write("/run/resolv.conf", format!("nameserver {GATEWAY_ADDRESS}\n"))?;
    Ok(mount::mount_bind("/run/resolv.conf", "/etc/resolv.conf")?)
}

fn mount_at(
    target: &str,
    source: impl AsRef<Path>,
    kind: &str,
    flags: MountFlags,
    options: &CStr,
) -> io::Result<()> {
    fs::create_dir_all(target)
        .and_then(|()| Ok(mount::mount(source.as_ref(), target, kind, flags, options)?))
        .map_err(|error| io::Error::other(format!("cannot mount {kind} at {target}: {error}")))
}

/// Loads the modules that the host packed for this kernel, in the order of their names.
fn load_modules() -> io::Result<()> {
    let release = system::uname().release().to_string_lossy().into_owned();
    // Another kernel than the one they were built for must have its drivers built in.
    if let Ok(entries) = fs::read_dir(Path::new("/modules").join(release)) {
        let mut modules = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        modules.sort();
        for module in modules {
            if let Err(error) = system::finit_module(File::open(&module)?, c"", 0) {
                eprintln!("quickthaw-guest: cannot load {}: {error}", module.display());
            }
        }
    }
    // They would otherwise stay in memory, and so in every snapshot.
    fs::remove_dir_all("/modules")
}

/// VMMs number drives differently, so they are found by their ext4 labels.
pub fn drive(label: &str) -> io::Result<Option<PathBuf>> {
    const LABEL_OFFSET: u64 = 1024 + 120;
    for path in ["/dev/vda", "/dev/vdb", "/dev/vdc"] {
        let Ok(device) = File::open(path) else { continue };
        let mut found = [0; 16];
        device.read_exact_at(&mut found, LABEL_OFFSET)?;
        if found.split(|&byte| byte == 0).next() == Some(label.as_bytes()) {
            return Ok(Some(path.into()));
        }
    }
    Ok(None)
}
