//! The registry's rules, on a bucket in memory and on versions that no guest has made.

mod classes;
mod heads;
mod model;
#[path = "../../../quickthaw-store/tests/support/mod.rs"]
mod support;

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use quickthaw_bucket::InMemory;
use quickthaw_bucket::settings::Location;
use quickthaw_store::{Built, Draft, Home, Manifest, Name};
use quickthaw_sys::{Observer, Problem};
use quickthaw_vm::choice::VmmChoice;
use quickthaw_vm::platform::Platform;

use crate::bucket::Bucket;
use crate::fleet::Fleet;
use crate::settings::Settings;

/// The mark of a version that [`rebuild`] has made.
const REBUILT: u64 = 1000;

static HERE: LazyLock<Platform> = LazyLock::new(|| {
    VmmChoice::Qemu.candidates(&std::env::temp_dir()).unwrap().vmms[0].platform().clone()
});

fn manifest(name: &Name) -> Manifest {
    Manifest { platform: HERE.clone(), ..support::manifest(name) }
}

fn rebuild(
    draft: Draft,
    foreign: &Manifest,
    _: VmmChoice,
    _: &dyn Observer,
) -> Result<Built, Problem> {
    Ok(support::snapshot(draft, Manifest { platform: HERE.clone(), ..foreign.clone() }, REBUILT)
        .unwrap())
}

/// It caches nothing that is not in use, and always reads the newest head.
fn host(home: &Path, objects: &Arc<InMemory>) -> Fleet {
    let settings = Settings {
        location: Location::default(),
        cache_bytes: 0,
        staleness: Duration::ZERO,
        on_demand: false,
    };
    Fleet::with_bucket(Home::new(home), &settings, Bucket::in_memory(objects.clone()), rebuild)
        .unwrap()
}
