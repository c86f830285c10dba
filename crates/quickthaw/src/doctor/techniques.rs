//! Which of `auto`'s techniques this kernel and the store's file system give, and what would give more.

use std::io::{self, Write};
use std::path::Path;

use quickthaw_prefetch::cache;
use quickthaw_sys::Problem;
use quickthaw_vm::costs::{Costs, HUGE_PAGE_SETTING};
use quickthaw_vm::host::HostSettings;
use quickthaw_vm::inject::SinglePages;

use super::check::Finding;

/// `folder` lies on the store's file system. Only nameless files are made in it.
pub fn findings(folder: &Path, settings: &HostSettings) -> [(&'static str, Finding); 6] {
    let costs = Costs::measure(folder).map_err(|error| {
        Problem::new(format!("cannot be tried, because no probe VM runs: {error}"))
            .advise("mend what the kvm and store lines say")
    });
    let probed = |finding: fn(&Costs) -> Finding| costs.clone().and_then(|costs| finding(&costs));
    [
        ("huge-folios", probed(huge_folios)),
        ("private-huge", probed(private_huge_pages)),
        ("huge-code", settings.check_executable_huge_pages()),
        ("pre-fault", probed(pre_fault)),
        ("exact-recording", exact_recording()),
        ("eviction", eviction(folder)),
    ]
}

fn huge_folios(costs: &Costs) -> Finding {
    if costs.has_huge_folios {
        return Ok("clones share what they only read in 2 MiB pages".into());
    }
    let fix = "keep snapshots on XFS with Linux 5.18 or later, or on ext4 with Linux 6.16 or later";
    Err(Problem::new("what clones share is mapped in small pages")
        .advise(switch_on().unwrap_or(fix.into())))
}

fn private_huge_pages(costs: &Costs) -> Finding {
    if costs.has_huge_pages {
        return Ok("one fault maps 2 MiB that a guest writes".into());
    }
    let fix = "use a kernel with CONFIG_TRANSPARENT_HUGEPAGE, and do not disable that with prctl";
    Err(Problem::new("a guest takes a fault for each small page")
        .advise(switch_on().unwrap_or(fix.into())))
}

/// The command that switches transparent huge pages on, if they are off.
fn switch_on() -> Option<String> {
    let is_off = std::fs::read_to_string(HUGE_PAGE_SETTING).ok()?.contains("[never]");
    is_off.then(|| format!("echo madvise | sudo tee {HUGE_PAGE_SETTING}"))
}

fn pre_fault(costs: &Costs) -> Finding {
    let lack = Problem::new("KVM's tables cannot be filled ahead of the guest")
        .advise("use Linux 6.11 or later, on a CPU with EPT or NPT");
    costs.can_pre_fault.then(|| "KVM's tables are filled ahead of the guest".into()).ok_or(lack)
}

fn exact_recording() -> Finding {
    SinglePages::check().map(|()| "the toolkit learns just the touched pages".into()).map_err(
        |error| {
            Problem::new(format!("the toolkit also learns each page's cached neighbours: {error}"))
                .advise("use Linux 6.7 or later, and let any seccomp filter allow userfaultfd")
        },
    )
}

fn eviction(folder: &Path) -> Finding {
    let evict = || -> io::Result<()> {
        let mut file = tempfile::tempfile_in(folder)?;
        file.write_all(&[1; 4096])?;
        // OpenZFS caches a page only once it is mapped.
        drop(cache::Held::of(&file)?);
        cache::evict(&file)
    };
    evict().map(|()| "a snapshot can be taken out of the page cache".into()).map_err(|error| {
        Problem::new(format!("each recorded run needs a copy of its snapshot: {error}"))
            .advise("set QUICKTHAW_HOME to a folder on XFS, ext4 or btrfs")
    })
}
