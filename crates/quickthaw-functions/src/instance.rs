//! One running guest of a function.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::seals::Seals;
use quickthaw_restore::Thawed;
use quickthaw_vm::process::Process;
use quickthaw_vm::{Kernel, Machine, SnapshotFiles, Vm, Vmm};

use crate::guest::{Exchange, Guest};
use crate::manifest::{MEMORY, Manifest, STATE};
use crate::shared::Tether;
use crate::{Answer, Error, Observer, Request, Result};

pub(crate) const BOOT_TIMEOUT: Duration = Duration::from_secs(120);

/// As on Lambda with SnapStart, start-up may take this long, or the function's timeout if longer.
const INIT_TIMEOUT: Duration = Duration::from_secs(130);

/// The function is root in its guest, so the guest kernel's own defences would protect nothing.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 quiet loglevel=3 panic=-1 pci=off mitigations=off \
    init_on_alloc=0 transparent_hugepage=madvise audit=0 nowatchdog no_timer_check tsc=reliable \
    cryptomgr.notests i8042.noaux i8042.nomux i8042.dumbkbd swiotlb=noforce lsm=capability";

#[derive(Debug)]
enum Origin {
    /// Booted, or restored with no loader beside it.
    Plain(Box<dyn Vm>),
    Thawed(Box<Thawed>),
}

/// Dropping it ends the guest.
#[derive(Debug)]
pub struct Instance {
    origin: Origin,
    guest: Guest,
    manifest: Arc<Manifest>,
    usable: bool,
    /// Declared after the VM, which reads from it.
    tether: Option<Box<dyn Tether>>,
}

impl Instance {
    /// Boots the kernel, and waits for the agent. The function has not started yet.
    pub(crate) fn boot(
        vmm: &dyn Vmm,
        machine: &Machine,
        [image, initramfs]: [&File; 2],
        manifest: Arc<Manifest>,
        timeout: Duration,
    ) -> Result<Self> {
        let mut vm =
            vmm.boot(machine, &Kernel { image, initramfs, arguments: KERNEL_ARGUMENTS })?;
        let mut guest = Guest::new(vm.connect(timeout)?)?;
        guest.await_boot(Exchange { process: vm.process(), timeout, observer: &() })?;
        Ok(Self { origin: Origin::Plain(vm), guest, manifest, usable: true, tether: None })
    }

    pub(crate) fn resume(mut thawed: Thawed, manifest: Arc<Manifest>) -> Result<Self> {
        let guest = Self::reconnect(&mut *thawed.restored.vm)?;
        let origin = Origin::Thawed(thawed.into());
        Ok(Self { origin, guest, manifest, usable: true, tether: None })
    }

    pub(crate) fn reconnect(restored: &mut dyn Vm) -> Result<Guest> {
        let mut guest = Guest::new(restored.connect(BOOT_TIMEOUT)?)?;
        guest.resume()?;
        Ok(guest)
    }

    pub(crate) fn tethered(
        vm: Box<dyn Vm>,
        guest: Guest,
        tether: Box<dyn Tether>,
        manifest: Arc<Manifest>,
    ) -> Self {
        Self { origin: Origin::Plain(vm), guest, manifest, usable: true, tether: Some(tether) }
    }

    /// Returns whether the runtime takes events before a snapshot.
    pub(crate) fn start_runtime(
        &mut self,
        will_snapshot: bool,
        observer: &dyn Observer,
    ) -> Result<bool> {
        let timeout = self.manifest.config.timeout().max(INIT_TIMEOUT);
        let exchange = Exchange { process: self.origin.vm().process(), timeout, observer };
        let started = self.guest.start(self.manifest.runtime(will_snapshot), exchange)?;
        started.map_err(|error| error.during("the function failed to start"))
    }

    pub fn invoke(&mut self, request: &Request, observer: &dyn Observer) -> Result<Answer> {
        self.invoke_within(self.manifest.config.timeout(), request, observer)
    }

    pub(crate) fn invoke_within(
        &mut self,
        timeout: Duration,
        request: &Request,
        observer: &dyn Observer,
    ) -> Result<Answer> {
        if let Origin::Thawed(thawed) = &mut self.origin {
            thawed.begin_request();
        }
        let exchange = Exchange { process: self.origin.vm().process(), timeout, observer };
        let answer = self.guest.invoke(&self.manifest.name, request, exchange);
        self.usable =
            answer.as_ref().is_ok_and(|answer| !answer.as_ref().is_err_and(|error| error.fatal));
        let trouble = self.tether.as_ref().filter(|_| !self.usable).and_then(|t| t.trouble());
        trouble.map_or(answer, |cause| Err(Error::Shared(cause)))
    }

    /// Whether the guest can take another event.
    pub fn is_usable(&self) -> bool {
        self.usable && self.process().is_running()
    }

    pub fn process(&self) -> &Process {
        self.origin.vm().process()
    }

    pub fn thawed(&self) -> Option<&Thawed> {
        match &self.origin {
            Origin::Thawed(thawed) => Some(thawed),
            Origin::Plain(_) => None,
        }
    }

    /// Stops prefetching for a guest that is kept after its first answer.
    pub fn settle(&mut self) {
        if let Origin::Thawed(thawed) = &mut self.origin {
            thawed.end_request();
        }
    }

    /// Ends the guest with a snapshot in the folder of `seals`.
    pub(crate) fn snapshot(mut self, seals: &mut Seals, observer: &dyn Observer) -> Result<()> {
        // Zeroing takes time in proportion to the memory.
        let zeroing = Duration::from_millis(u64::from(self.manifest.config.memory_mib) * 200);
        let timeout = self.manifest.config.timeout().max(INIT_TIMEOUT) + zeroing;
        let prepared = self.guest.prepare_snapshot(Exchange {
            process: self.origin.vm().process(),
            timeout,
            observer,
        })?;
        prepared.map_err(|error| error.during("the function failed before the snapshot"))?;
        let create =
            |name| Result::Ok(Arc::new(fs_err::File::create_new(seals.path(name))?.into_file()));
        let files = SnapshotFiles { state: create(STATE)?, memory: create(MEMORY)? };
        match &mut self.origin {
            Origin::Plain(vm) => vm.snapshot(&files)?,
            Origin::Thawed(thawed) => thawed.restored.vm.snapshot(&files)?,
        }
        drop(self);
        [STATE, MEMORY].into_iter().try_for_each(|name| Ok(seals.add(name)?))
    }
}

impl Origin {
    fn vm(&self) -> &dyn Vm {
        match self {
            Self::Plain(vm) => &**vm,
            Self::Thawed(thawed) => &*thawed.restored.vm,
        }
    }
}
