//! QEMU's command line. Every file goes in as a descriptor, so no user's path is ever parsed.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use quickthaw_sys::path_of;

use crate::network::{GUEST_MAC, TAP};
use crate::{Kernel, Machine};

pub struct Launch<'a> {
    pub binary: &'a Path,
    pub emulated: bool,
    pub sandboxed: bool,
    pub machine: &'a Machine,
    pub memory: &'a File,
    /// Shared memory is written through to its file, and is left out of the saved state.
    pub shared: bool,
    /// Without a kernel, QEMU waits for a saved state.
    pub kernel: Option<&'a Kernel<'a>>,
    pub control: &'a UnixStream,
    pub agent: &'a UnixStream,
}

impl<'a> Launch<'a> {
    /// The command, and the descriptors that it must inherit.
    pub fn command(&self) -> (Command, Vec<BorrowedFd<'a>>) {
        let Machine { memory_mib, vcpus, drives, volume, network, .. } = self.machine;
        let mut inherited = Vec::new();
        let mut path = |file: &'a File| {
            inherited.push(file.as_fd());
            path_of(file).display().to_string()
        };
        let mut command = Command::new(self.binary);
        command.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"]);
        let mut option = |name: &str, value: &str| {
            command.args([name, value]);
        };
        option("-machine", "microvm,acpi=on,x-option-roms=off,rtc=off,memory-backend=ram");
        // This firmware starts the kernel without an option ROM, so a restore needs no kernel file.
        option("-bios", "qboot.rom");
        option("-accel", if self.emulated { "tcg,tb-size=256" } else { "kvm" });
        option("-cpu", if self.emulated { "Nehalem-v1" } else { "host" });
        option("-smp", &vcpus.to_string());
        option("-m", &format!("{memory_mib}M"));
        let file = path(self.memory);
        let share = if self.shared { "on" } else { "off" };
        option(
            "-object",
            &format!(
                "memory-backend-file,id=ram,size={memory_mib}M,align=2M,mem-path={file},share={share}"
            ),
        );
        if self.sandboxed {
            option("-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny");
        }
        option("-global", "virtio-mmio.force-legacy=false");
        for (index, drive) in drives.iter().enumerate() {
            let file = path(drive);
            // QEMU takes a restore for a migration, and would drop the drive from the page cache.
            let access = "read-only=on,locking=off,drop-cache=off";
            option("-blockdev", &format!("file,node-name=d{index},filename={file},{access}"));
            option("-device", &format!("virtio-blk-device,drive=d{index},num-queues=1"));
        }
        if let Some(volume) = volume {
            let file = path(volume);
            option(
                "-blockdev",
                &format!("file,node-name=v,filename={file},locking=off,drop-cache=off"),
            );
            // By default, QEMU would silently stop the guest when the host's disk is full.
            option("-device", "virtio-blk-device,drive=v,num-queues=1,werror=report");
        }
        if network.is_some() {
            option("-netdev", &format!("tap,id=net,ifname={TAP},script=no,downscript=no"));
            // A clone has not moved, so it has nothing to announce.
            let device = format!("virtio-net-device,netdev=net,mac={GUEST_MAC},guest_announce=off");
            option("-device", &device);
        }
        option("-serial", "stdio");
        option("-chardev", &format!("socket,id=control,fd={}", self.control.as_raw_fd()));
        option("-mon", "control,mode=control");
        option("-chardev", &format!("socket,id=agent,fd={}", self.agent.as_raw_fd()));
        option("-device", "virtio-serial-device,max_ports=2");
        option("-device", "virtserialport,chardev=agent");
        match self.kernel {
            Some(kernel) => {
                option("-kernel", &path(kernel.image));
                option("-initrd", &path(kernel.initramfs));
                // An emulated guest reads the host's counter. On a busy host it fails to time that
                // against the emulated timer, and then hangs. QEMU 7.2 can also leave garbage in the
                // flags after `cmpxchg16b`, which crashes the kernel's allocator under load.
                let emulation = (self.emulated)
                    .then(|| format!(" tsc_early_khz={} clearcpuid=cx16", crate::tsc::host_khz()));
                option(
                    "-append",
                    &format!("{} reboot=t{}", kernel.arguments, emulation.unwrap_or_default()),
                );
            }
            None => option("-incoming", "defer"),
        }
        inherited.extend([self.control.as_fd(), self.agent.as_fd()]);
        (command, inherited)
    }
}
