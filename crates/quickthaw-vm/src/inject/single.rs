//! Makes a VMM map one small page for each fault, so that its page tables tell what the guest touched.
//!
//! That holds whatever is in the page cache, and with the kernel's readahead on. A fault maps its cached
//! neighbours too, unless the mapping is registered with a userfaultfd for write protection. No page is
//! ever protected, so nothing has to answer that userfaultfd, and closing it ends the registration.

use std::io;

use quickthaw_sys::OrLog;

use super::layering::advise;
use super::load::FileMapping;
use super::remote::Remote;
use super::tracee::{Call, Tracee, word};
use crate::layout::Region;
use crate::uffd::Userfaultfd;

/// Lets any user make one. Faults in the kernel are never reported to it, and none has to be.
const USER_MODE_ONLY: i32 = 1;

/// Faults map their neighbours again once this is dropped.
#[derive(Debug, Default)]
pub struct SinglePages {
    pub regions: Vec<Region>,
    /// Why faults still map their neighbours. Linux before 6.7 cannot register a file's mapping.
    pub refusal: Option<io::Error>,
    registration: Option<Userfaultfd>,
}

impl SinglePages {
    /// Fails where a VMM's faults would still map their neighbours.
    pub fn check() -> io::Result<()> {
        Userfaultfd::for_write_protection(Userfaultfd::create_with(USER_MODE_ONLY)?).map(drop)
    }

    /// Applies to `first`, and to each further mapping of a memory file of `pages`.
    pub fn apply(tracee: &mut Tracee, first: FileMapping, pages: u64) -> io::Result<Self> {
        let mut this = Self::default();
        let mut next = Some(first);
        while let Some(mapping @ FileMapping { region, .. }) = next {
            let mut remote = Remote::enter(tracee)?;
            let advice = advise(region, region.pages, libc::MADV_NOHUGEPAGE);
            remote.attempt(&[advice])?[0].or_log("forbid huge pages");
            this.refusal = this.register(&mut remote, region)?.err().or(this.refusal);
            tracee.remove_scratch()?;
            this.regions.push(region);
            next = tracee.run_to_next_mapping(mapping, pages)?;
        }
        Ok(this)
    }

    /// The inner error is the kernel's refusal, after which the VMM is as it was.
    fn register(&mut self, remote: &mut Remote<'_>, region: Region) -> io::Result<io::Result<()>> {
        let registration = match self.registration.take() {
            Some(registration) => Ok(registration),
            None => {
                let flags = word(libc::O_CLOEXEC | libc::O_NONBLOCK | USER_MODE_ONLY);
                let theirs = match remote.attempt(&[Call::new(libc::SYS_userfaultfd, [flags])])?[0]
                {
                    Ok(number) => number.try_into().map_err(io::Error::other)?,
                    Err(errno) => return Ok(Err(errno.into())),
                };
                let ours = remote.take(theirs);
                remote.run(&[Call::close(theirs)])?;
                ours.and_then(Userfaultfd::for_write_protection)
            }
        };
        Ok(registration.and_then(|it| self.registration.insert(it).register_unprotected(region)))
    }
}
