//! What differs between Firecracker's releases. Run the whole suite with each in `FIRECRACKER`.

use crate::learner::*;
use crate::orchestrator::*;

#[test]
#[ignore = "needs Firecracker 1.17 and KVM"]
fn firecracker_1_17_with_transparent_huge_pages_is_still_recorded_exactly() {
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
