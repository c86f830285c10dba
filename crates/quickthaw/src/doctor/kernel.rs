//! Which of the optional parts in `kernel/` this host has.

use quickthaw_prefetch::in_kernel::Prefetcher;
use quickthaw_sys::Problem;

use super::check::Finding;

const GUIDE: &str = "see docs/kernel.md, which also says when it is worth it";

pub fn findings() -> [(&'static str, Finding); 3] {
    let marking = kvm_patch(
        "pv_mirror",
        "patched guests' new pages are not read from the snapshot",
        "guests cannot mark their new pages",
    );
    let sharing = kvm_patch(
        "async_pf_keep_shared",
        "a page that a guest only reads stays shared",
        "KVM may copy a page that a guest has to wait for",
    );
    [("kernel-prefetch", prefetch()), ("kvm-marking", marking), ("kvm-sharing", sharing)]
}

fn prefetch() -> Finding {
    Prefetcher::open().map(|_| "snapbpf prefetches in the kernel".into()).map_err(|error| {
        Problem::new(format!("snapbpf prefetches from user space, because {error}")).advise(GUIDE)
    })
}

/// Each patch adds a switch to KVM's parameters.
fn kvm_patch(switch: &str, present: &str, absent: &str) -> Finding {
    let path = format!("/sys/module/kvm/parameters/{switch}");
    match std::fs::read_to_string(&path) {
        Ok(value) if value.trim() == "Y" => Ok(present.into()),
        Ok(_) => Err(Problem::new(absent).advise(format!("echo Y | sudo tee {path}"))),
        Err(_) => Err(Problem::new(absent).advise(GUIDE)),
    }
}
