//! The bound on the memory that Quickthaw makes unreclaimable, over all VMs of a host.
//!
//! A claim is a range lock, with one byte for each page, on a file that every process can open. The VMM
//! holds the open file, so its claim ends with it, whoever started it and however it ends.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_prefetch::tuning::HOST_PRIVATE_ONE_IN;
use quickthaw_sys::{procfs, range_locks};

/// Each claim starts at a random multiple of this, and is shorter, so no two overlap.
const SLOT_PAGES: i64 = 1 << 32;
const CLAIMS: Range<i64> = 0..1 << 62;

/// All the memory that may be claimed.
#[derive(Clone, Debug)]
pub struct Allowance {
    /// The file that carries the locks. Nothing is ever read from it or written to it.
    pub path: PathBuf,
    pub bytes: u64,
}

/// Lasts until its file is closed in every process.
#[derive(Clone, Debug)]
pub struct Claim {
    pub file: Arc<File>,
    /// How much of the speculative part was granted.
    pub speculative_bytes: u64,
}

impl Allowance {
    pub fn of_host() -> Self {
        let meminfo = fs::read_to_string("/proc/meminfo").unwrap_or_default();
        let total = procfs::field(&meminfo, "MemTotal:").unwrap_or(0) << 10;
        // Containers have a /dev of their own, but most share the host's user namespace and its inode.
        let namespace = PathBuf::from("/proc/self/ns/user");
        let path = if namespace.exists() { namespace } else { "/dev/null".into() };
        Self { path, bytes: total / HOST_PRIVATE_ONE_IN }
    }

    /// Claims `needed` bytes, and as many of the `speculative` ones as can be spared. `None` if the
    /// needed ones do not fit.
    ///
    /// Speculation gets half of what is left of the allowance's first half. So it never takes what
    /// later clones are known to need.
    pub fn claim(&self, needed: u64, speculative: u64) -> io::Result<Option<Claim>> {
        let file = self.open()?;
        let claimed_by_others = || claimed_by_others(&file, CLAIMS);
        let spare = (self.bytes / 2).saturating_sub(claimed_by_others()?.saturating_add(needed));
        let speculative_bytes = speculative.min(spare / 2);
        let bytes = needed + speculative_bytes;
        let slot = i64::from_ne_bytes(quickthaw_sys::random()) & (CLAIMS.end - SLOT_PAGES);
        let pages = bytes.div_ceil(PAGE_SIZE).max(1).cast_signed();
        // Locking comes before the count that decides, so that two clones cannot both miss the other.
        range_locks::share(&file, slot..slot + pages)?;
        let fits = claimed_by_others()?.saturating_add(bytes) <= self.bytes;
        Ok(fits.then(|| Claim { file: Arc::new(file), speculative_bytes }))
    }

    /// Claims `bytes` of memory that several VMs share, through a `file` from [`Self::open`]. All claims
    /// with one `id` lock the same range, so they count once.
    pub fn claim_shared(&self, file: File, id: u64, bytes: u64) -> io::Result<Option<Claim>> {
        let slot = id.cast_signed().wrapping_mul(SLOT_PAGES) & (CLAIMS.end - SLOT_PAGES);
        let own = slot..slot + bytes.div_ceil(PAGE_SIZE).max(1).cast_signed();
        range_locks::share(&file, own.clone())?;
        let mut claimed = bytes;
        for rest in [CLAIMS.start..own.start, own.end..CLAIMS.end] {
            claimed = claimed.saturating_add(claimed_by_others(&file, rest)?);
        }
        Ok((claimed <= self.bytes).then(|| Claim { file: Arc::new(file), speculative_bytes: 0 }))
    }

    /// A new opening of the file that carries the locks.
    pub fn open(&self) -> io::Result<File> {
        // `O_NONBLOCK` tells it from a drive, for whoever lists the VMM's descriptors.
        File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&self.path)
    }
}

fn claimed_by_others(file: &File, within: Range<i64>) -> io::Result<u64> {
    if within.is_empty() {
        return Ok(0);
    }
    let locks = range_locks::others(file, within, usize::MAX)?;
    let pages = locks.iter().map(|lock| lock.end.abs_diff(lock.start)).sum::<u64>();
    Ok(pages.saturating_mul(PAGE_SIZE))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn claims_add_up_to_the_allowance_and_end_with_their_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let allowance = Allowance { path: file.path().into(), bytes: 100 * MIB };
        let claim = |needed, speculative| allowance.claim(needed * MIB, speculative * MIB).unwrap();
        let first = claim(10, 1000).unwrap();
        let second = claim(70, 1000).unwrap();
        assert_eq!([first.speculative_bytes, second.speculative_bytes], [20 * MIB, 0]);
        assert!(claim(1, 0).is_none());
        drop(first);
        assert!(claim(31, 0).is_none() && claim(30, 0).is_some());
    }

    #[test]
    fn shared_memory_counts_once_however_many_claim_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let allowance = Allowance { path: file.path().into(), bytes: 100 * MIB };
        let share = |id| allowance.claim_shared(allowance.open().unwrap(), id, 60 * MIB).unwrap();
        let _held = [(); 3].map(|()| share(7).unwrap());
        assert!(share(8).is_none() && allowance.claim(41 * MIB, 0).unwrap().is_none());
        assert!(allowance.claim(40 * MIB, 0).unwrap().is_some());
    }

    #[test]
    fn two_openers_of_the_hosts_allowance_see_each_other() {
        let host = Allowance::of_host();
        let _held = host.claim(MIB, 0).unwrap().unwrap();
        assert!(Allowance { bytes: MIB, ..host }.claim(MIB, 0).unwrap().is_none());
    }
}
