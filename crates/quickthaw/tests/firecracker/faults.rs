//! KVM's own count of faults, for the guest with no kernel under each technique.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::identity::Seal;
use quickthaw_restore::record::{self, Session, Setup};
use quickthaw_restore::{Recording, Snapshot, Strategy, thaw};
use quickthaw_sys::envelope::Format;
use quickthaw_vm::costs::Costs;
use quickthaw_vm::firecracker::Firecracker;
use quickthaw_vm::{Machine, SnapshotFiles, Vm, Vmm};

use crate::orchestrator::{self, MEMORY_MIB, Plain};

fn play(vm: &dyn Vm) -> u32 {
    let request = [quickthaw_bare::play(0)];
    vm.process().ask(&request, Duration::from_secs(300), quickthaw_bare::answer).unwrap()
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_1_16_guests_take_fewer_faults_in_huge_pages() {
    let [unweighed, weighed] = faults_under(["auto,weigh=off", "auto,pre-fault=off"]);
    assert!(weighed * 2 < unweighed, "{unweighed} {weighed}");
}

#[test]
#[ignore = "needs Firecracker, and KVM with KVM_PRE_FAULT_MEMORY"]
fn firecracker_1_16_guests_take_fewer_faults_with_pre_fault() {
    let small = "auto,private-huge=off,huge-folios=off";
    let [off, on, _] = faults_under([&format!("{small},pre-fault=off"), small, "auto"]);
    assert!(on < off, "{off} {on}");
}

/// Records a guest, restores it cold under each strategy, and checks its answers.
fn faults_under<const N: usize>(strategies: [&str; N]) -> [u64; N] {
    let plain = Plain::boot_bare(orchestrator::Vm::start(&[]), "None");
    let open = |path| Arc::new(File::open(path).unwrap());
    let files = SnapshotFiles { state: open(&plain.state), memory: open(&plain.memory) };
    let derived = plain.home.folder.path().to_owned();
    let mut vmm = Firecracker::locate_on_any_kvm(&derived.join("run"), None).unwrap();
    vmm.wants_statistics = true;
    let memory_seal = Seal::read(&files.memory).unwrap();
    let snapshot = Snapshot {
        files,
        drives: Vec::new(),
        foreign_drives: None,
        memory_seal,
        derived,
        measurements: Default::default(),
        uses_kvm: true,
    };
    let memory_mib = MEMORY_MIB.try_into().unwrap();
    let machine = Machine { memory_mib, vcpus: 1, ..Machine::default() };
    let spawn = |snapshot: &Snapshot| vmm.spawn(&machine, &snapshot.files);

    let setup = Setup::unused(&snapshot, Recording::Exact).unwrap();
    let mut session = Session::start(&setup, spawn).unwrap();
    let expected = play(session.vm());
    let profile = record::save(&snapshot, Recording::Exact, [session.finish().unwrap().0]).unwrap();
    // Those that the guest wrote, and the few that Firecracker did.
    let written = profile.files[0].written.pages();
    assert!((96..106).contains(&written), "{written}");
    // So dear that huge pages pay, whatever else this machine is doing.
    let measured = Costs::measure(&snapshot.derived).unwrap();
    let costs = Costs { fault_ns: 1_000_000_000, private_fault_ns: 1_000_000_000, ..measured };
    costs.save(&snapshot.derived.join("auto.costs")).unwrap();
    Strategy::default().prepare(&snapshot).unwrap();

    let faults = |strategy: &str| {
        snapshot.evict().unwrap();
        let recipe = || strategy.parse::<Strategy>().unwrap().recipe(&snapshot);
        let thawed = thaw(recipe, || spawn(&snapshot)).unwrap();
        assert_eq!(play(&*thawed.restored.vm), expected);
        let layered = &thawed.restored.layered;
        let faults = layered.statistics.as_ref().unwrap().get("pf_taken").unwrap();
        eprintln!("{strategy}: {faults} faults, {layered:?}");
        faults
    };
    strategies.map(faults)
}
