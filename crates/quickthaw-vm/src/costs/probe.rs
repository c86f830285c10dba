//! A VM that only touches pages, each time in a 2 MiB that has a new backing.
//!
//! It starts in ring 3, which even a KVM without hardware support runs at full speed.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use kvm_bindings::{KVM_CAP_PRE_FAULT_MEMORY, KVM_MAX_CPUID_ENTRIES};
use kvm_bindings::{kvm_regs, kvm_segment, kvm_userspace_memory_region};
use kvm_ioctls::{Kvm, VcpuExit, VcpuFd, VmFd};
use quickthaw_prefetch::sys::AlignedBuffer;
use quickthaw_prefetch::{PAGE_SIZE, to_usize};
use quickthaw_sys::OrLog;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

/// The guest has its code and tables in its first 2 MiB, and touches those that follow.
const HUGE: u64 = 2 << 20;

/// Each backing has a 2 MiB of its own. Where a table of small pages is left from another one, KVM may
/// refuse a huge entry: it does so up to Linux 6.1, on CPUs that need `nx_huge_pages`.
const BACKINGS: u64 = 4;
const GUEST_BYTES: u64 = (1 + BACKINGS) * HUGE;

#[rustfmt::skip]
const CODE: [u8; 11] = [
    0x8a, 0x06,         // next: mov al, [rsi]
    0x48, 0x01, 0xd6,   //       add rsi, rdx
    0xff, 0xc9,         //       dec ecx
    0x75, 0xf7,         //       jnz next
    0xe6, 0x80,         //       out 0x80, al
];

#[derive(Clone, Copy, Debug)]
pub enum Backing<'a> {
    Shared(&'a File),
    Copied(&'a File),
    HugeFolio(&'a File),
    HugePage,
}

#[derive(Debug)]
pub struct Probe {
    // The VM goes before its memory does.
    vcpu: VcpuFd,
    vm: VmFd,
    guest: *mut c_void,
    /// The guest address of the 2 MiB that was backed last.
    current: u64,
    _memory: AlignedBuffer,
}

impl Probe {
    pub fn new() -> io::Result<Self> {
        let mut memory = AlignedBuffer::new((GUEST_BYTES + HUGE) / PAGE_SIZE);
        let skipped = memory.as_ptr().align_offset(to_usize(HUGE));
        let guest = &mut memory[skipped..][..to_usize(GUEST_BYTES)];
        guest[..CODE.len()].copy_from_slice(&CODE);
        // Three levels of tables, for ring 3, and marked as used so that the CPU need not.
        let entries = [(0x1000, 0x2067), (0x2000, 0x3067)];
        let leaves =
            (0..=BACKINGS).map(|index| (0x3000 + 8 * to_usize(index), (index * HUGE) | 0xe7));
        for (at, entry) in entries.into_iter().chain(leaves) {
            guest[at..at + 8].copy_from_slice(&entry.to_le_bytes());
        }

        // The same steps as Firecracker's, since their order decides how long KVM waits.
        let kvm = Kvm::new()?;
        let vm = loop {
            match kvm.create_vm() {
                Err(error) if error.errno() == libc::EINTR => {}
                result => break result?,
            }
        };
        vm.create_irq_chip()?;
        let vcpu = vm.create_vcpu(0)?;
        let region = kvm_userspace_memory_region {
            memory_size: GUEST_BYTES,
            userspace_addr: guest.as_mut_ptr().expose_provenance() as u64,
            ..Default::default()
        };
        // SAFETY: the memory outlives the VM, and is not borrowed again.
        unsafe { vm.set_user_memory_region(region) }?;

        vcpu.set_cpuid2(&kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)?)?;
        let mut special = vcpu.get_sregs()?;
        let flat = kvm_segment { limit: !0, present: 1, dpl: 3, s: 1, g: 1, ..Default::default() };
        special.cs = kvm_segment { selector: 0x0b, type_: 11, l: 1, ..flat };
        special.ss = kvm_segment { selector: 0x13, type_: 3, db: 1, ..flat };
        special.ds = special.ss;
        // Paging, in long mode.
        special.cr0 = 0x8000_0031;
        special.cr3 = 0x1000;
        special.cr4 = 0x20;
        special.efer = 0x500;
        vcpu.set_sregs(&special)?;
        let guest = guest.as_mut_ptr().cast();
        let mut probe = Self { vcpu, vm, guest, current: 0, _memory: memory };
        probe.run(0, 1, 0)?;
        Ok(probe)
    }

    pub fn can_pre_fault(&self) -> bool {
        self.vm.check_extension_raw(KVM_CAP_PRE_FAULT_MEMORY.into()) > 0
    }

    /// Gives the guest new pages. Returns the time that the host took to enter them into its tables.
    pub fn back(&mut self, backing: Backing<'_>) -> io::Result<Duration> {
        let (file, size, population) = match backing {
            Backing::Shared(file) => (Some(file), Advice::LinuxNoHugepage, None),
            Backing::Copied(file) => {
                (Some(file), Advice::LinuxNoHugepage, Some(Advice::LinuxPopulateWrite))
            }
            Backing::HugeFolio(file) => {
                (Some(file), Advice::LinuxHugepage, Some(Advice::LinuxPopulateRead))
            }
            Backing::HugePage => (None, Advice::LinuxHugepage, Some(Advice::LinuxPopulateWrite)),
        };
        self.current += HUGE;
        self.map(0, HUGE, file)?;
        // SAFETY: the range is the guest's, and no advice changes a byte of it.
        let advise = |advice| unsafe { mm::madvise(self.address(0), to_usize(HUGE), advice) };
        advise(size).or_log("choose the size of the probe's pages");
        let started = Instant::now();
        population.map(advise).transpose()?;
        Ok(started.elapsed())
    }

    /// The time to map `count` single pages that have gaps between them.
    pub fn map_singly(&mut self, file: &File, count: u64) -> io::Result<Duration> {
        self.map(0, HUGE, None)?;
        let started = Instant::now();
        (0..count).try_for_each(|index| self.map(2 * index * PAGE_SIZE, PAGE_SIZE, Some(file)))?;
        Ok(started.elapsed())
    }

    /// The time in which the guest reads `count` pages that are `stride` pages apart, from `first` on.
    pub fn touch(&mut self, first: u64, count: u64, stride: u64) -> io::Result<Duration> {
        let start = self.current + first * PAGE_SIZE;
        let mut pass = || self.run(start, count, stride * PAGE_SIZE);
        let with_faults = pass()?;
        // A second pass takes only the time to enter and leave the guest.
        Ok(with_faults.saturating_sub(pass()?))
    }

    fn run(&mut self, rsi: u64, rcx: u64, rdx: u64) -> io::Result<Duration> {
        // KVM finishes the last `out` on its next entry, which must not skip our first instruction.
        self.vcpu.set_kvm_immediate_exit(1);
        _ = self.vcpu.run();
        self.vcpu.set_kvm_immediate_exit(0);
        // With access to ports.
        self.vcpu.set_regs(&kvm_regs { rsi, rcx, rdx, rflags: 0x3002, ..Default::default() })?;
        let started = Instant::now();
        loop {
            match self.vcpu.run() {
                Ok(VcpuExit::IoOut(..)) => return Ok(started.elapsed()),
                Err(error) if error.errno() == libc::EINTR => {}
                other => return Err(io::Error::other(format!("the probe ended with {other:?}"))),
            }
        }
    }

    fn address(&self, offset: u64) -> *mut c_void {
        self.guest.wrapping_byte_add(to_usize(self.current + offset))
    }

    fn map(&self, offset: u64, length: u64, file: Option<&File>) -> io::Result<()> {
        assert!((HUGE..GUEST_BYTES).contains(&self.current) && offset + length <= HUGE);
        let address = self.address(offset);
        let length = to_usize(length);
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::FIXED;
        // SAFETY: this replaces a part of the guest's memory, to which no reference exists.
        unsafe {
            match file {
                Some(file) => mm::mmap(address, length, access, flags, file, 0),
                None => mm::mmap_anonymous(address, length, access, flags),
            }
        }?;
        Ok(())
    }
}
