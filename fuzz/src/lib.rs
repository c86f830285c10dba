//! Fuzz targets. Each feeds a parser, and checks what the product relies on in all that it accepts.

mod agent;
mod clones;
mod files;
mod messages;
mod requests;
mod stored;

// The agent is a program, so its parsers are compiled in here, under the paths that they expect.
use agent::{chunked, extensions, http, runtime_api, telemetry};
use clones::process;

#[derive(Debug)]
pub struct Target {
    pub name: &'static str,
    /// A valid input to start from.
    pub seed: fn() -> Vec<u8>,
    /// Panics on a fault. Returns whether the parser accepted the input.
    pub check: fn(&[u8]) -> bool,
}

pub static TARGETS: &[Target] = &[
    stored::PROFILE,
    stored::PROGRAM_PROFILE,
    stored::LAUNCH_PLAN,
    stored::MANIFEST,
    stored::HEAD,
    stored::FRAMES,
    stored::INDEX,
    stored::OVERLAY,
    stored::NAME,
    stored::LAYER,
    messages::FRAMES,
    messages::TUNNEL,
    messages::HANDSHAKE,
    messages::EVENT,
    messages::OPTION,
    files::REQUIREMENTS,
    files::PYPROJECT,
    files::PYTHON_LOCK,
    files::PIP_SETTINGS,
    files::NPM_LOCK,
    files::SOURCE_FILE,
    files::CONTAINER,
    files::ARCHIVE,
    files::VOLUME_ARCHIVE,
    files::SERVER_COMMAND,
    files::VM_STATE,
    requests::HEAD,
    requests::CONFIGURATION,
    requests::URL_RESULT,
    requests::SAMPLE,
    requests::RESPONSE,
    agent::FRAMING,
    agent::CALLS,
    clones::QEMU_STATE,
    clones::OUTPUT,
    clones::PROCESSES,
];

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::{ProptestConfig, any, proptest};
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::TARGETS;

    #[test]
    fn every_seed_is_accepted_and_half_of_it_is_not() {
        for target in TARGETS {
            let seed = (target.seed)();
            assert!((target.check)(&seed), "{}", target.name);
            assert!(!(target.check)(&seed[..seed.len() / 2]), "{}", target.name);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn changed_seeds_break_no_promise(changes in vec(any::<(Index, u8)>(), 1..4)) {
            for target in TARGETS {
                let mut input = (target.seed)();
                changes.iter().for_each(|(at, byte)| *at.get_mut(&mut input) = *byte);
                (target.check)(&input);
            }
        }
    }
}
