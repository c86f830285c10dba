//! What differs between Firecracker's releases. Run the whole suite with each in `FIRECRACKER`.

use serde_json::json;

use crate::learner::*;
use crate::orchestrator::*;

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_with_transparent_huge_pages_is_still_recorded_exactly() {
    let machine = json!({"vcpu_count": 1, "mem_size_mib": 2, "huge_pages": "Transparent"});
    if !Vm::start(&[]).try_call("PUT /machine-config", machine).starts_with("HTTP/1.1 204") {
        return eprintln!("transparent huge pages were not tried: they need Firecracker 1.17");
    }
    let learner = Learner::new();
    let [usual, transparent] = [Plain::new(), Plain::boot("Transparent")];
    let recorded = |plain: &Plain| {
        plain.evict();
        learner.run(plain, SAMPLE);
        touched(&learner.inspect(plain))
    };
    assert!(recorded(&transparent) < recorded(&usual) * 9 / 8);
    let mut vm = learner.start(&transparent);
    assert!(vm.maps().contains("auto.set"));
    assert_eq!(vm.ask(EVERYTHING), transparent.sum);
}
