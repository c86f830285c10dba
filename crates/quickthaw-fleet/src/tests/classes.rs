//! Which snapshot a host gets, and what a snapshot is filed under.

use std::sync::Arc;

use quickthaw_store::{Manifest, Origin, Registry};

use super::support::{assert_whole, deploy, name, scratch};
use super::{HERE, REBUILT, host, manifest};
use crate::bucket::Bucket;

/// As a host makes it whose first choice of VMM has failed to boot.
fn on_another_vmm(origin: Origin) -> Manifest {
    let mut manifest = Manifest { origin: Some(origin), ..manifest(&name("f")) };
    manifest.platform.kind = quickthaw_vm::Kind::Firecracker;
    manifest
}

#[test]
fn a_fallback_is_filed_under_its_own_class_and_serves_only_where_it_was_needed() {
    let (home, objects) = (scratch(), Arc::default());
    let broken = host(&home.path().join("broken"), &objects);
    let manifest = on_another_vmm(Origin::Images);
    deploy(&broken, manifest.clone(), 1, 3).unwrap();
    let head = Bucket::in_memory(objects.clone()).head(&name("f")).unwrap();
    assert_eq!(Vec::from_iter(head.versions()[0].snapshots.keys()), [&manifest.platform.class()]);
    assert_whole(&broken.open(&name("f"), None).unwrap(), 1);
    let healthy = host(&home.path().join("healthy"), &objects);
    assert_eq!(healthy.manifest(&name("f"), None).unwrap().platform.kind, manifest.platform.kind);
    assert_whole(&healthy.open(&name("f"), None).unwrap(), REBUILT);
}

#[test]
fn a_snapshot_that_was_filed_under_the_wrong_class_is_replaced() {
    let (home, objects) = (scratch(), Arc::default());
    deploy(&host(&home.path().join("old"), &objects), on_another_vmm(Origin::Images), 1, 3)
        .unwrap();
    let bucket = Bucket::in_memory(objects.clone());
    let (_, misfiled) = bucket
        .update_head(&name("f"), |head| {
            let snapshots = &mut head.version_mut(1).unwrap().snapshots;
            let (_, id) = snapshots.pop_first().unwrap();
            snapshots.insert(HERE.class(), id);
            id
        })
        .unwrap();
    assert_whole(
        &host(&home.path().join("new"), &objects).open(&name("f"), None).unwrap(),
        REBUILT,
    );
    assert_ne!(bucket.head(&name("f")).unwrap().versions()[0].snapshots[&HERE.class()], misfiled);
}

#[test]
fn the_state_of_a_vm_is_never_rebuilt() {
    let (home, objects) = (scratch(), Arc::default());
    deploy(&host(&home.path().join("first"), &objects), on_another_vmm(Origin::Vm), 1, 3).unwrap();
    assert_whole(&host(&home.path().join("other"), &objects).open(&name("f"), None).unwrap(), 1);
}
