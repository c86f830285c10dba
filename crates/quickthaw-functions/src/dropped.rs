//! Tells which settings a deploy drops, since it takes none over from the version before it.

use quickthaw_store::{Config, Manifest};

/// The options that `earlier` was deployed with and that `given` lacks. `new` was made from `given`.
pub fn settings(earlier: &Manifest, given: &Config, new: &Manifest) -> Vec<String> {
    let old = &earlier.config;
    let default = Config::default();
    let mut dropped = Vec::new();
    let mut note = |is_dropped: bool, option: String| dropped.extend(is_dropped.then_some(option));
    for (option, old, given, chosen) in [
        ("--runtime", &old.runtime, &given.runtime, &new.config.runtime),
        ("--handler", &old.handler, &given.handler, &new.config.handler),
    ] {
        let name = old.as_deref().unwrap_or_default();
        note(old.is_some() && given.is_none() && old != chosen, format!("{option} {name}"));
    }
    for (option, old, given, default) in [
        ("--memory", old.memory_mib, given.memory_mib, default.memory_mib),
        ("--vcpus", old.vcpus, given.vcpus, default.vcpus),
        ("--timeout", old.timeout_seconds, given.timeout_seconds, default.timeout_seconds),
    ] {
        note(old != default && given == default, format!("{option} {old}"));
    }
    // The values may be secrets.
    for name in old.environment.keys() {
        note(!given.environment.contains_key(name), format!("--env {name}"));
    }
    for package in &old.packages {
        note(!given.packages.contains(package), format!("--package {package}"));
    }
    for (option, old, given) in
        [("--scratch", &old.scratch, &given.scratch), ("--volume", &old.volumes, &given.volumes)]
    {
        old.iter().for_each(|path| note(!given.contains(path), format!("{option} {path}")));
    }
    let allows = |config: &Config| config.network.as_ref().is_some_and(|it| !it.allow.is_empty());
    for (option, was_given, is_given) in [
        ("--layer", earlier.layers > 0, new.layers > 0),
        ("--event", earlier.samples > 0, new.samples > 0),
        ("--kernel", earlier.has_own_kernel, new.has_own_kernel),
        ("--network", old.network.is_some(), given.network.is_some()),
        ("--allow", allows(old), allows(given)),
        ("--fresh", old.fresh, given.fresh),
        ("--concurrency", old.concurrency.is_some(), given.concurrency.is_some()),
        ("--port", old.port.is_some(), given.port.is_some()),
        (
            "--requests-per-guest",
            old.requests_per_guest.is_some(),
            given.requests_per_guest.is_some(),
        ),
        ("--command", old.command.is_some(), given.command.is_some()),
        ("--stop-timeout", old.stop_seconds.is_some(), given.stop_seconds.is_some()),
        ("--public", old.public, given.public),
        ("--no-warm-up", old.no_warm_up, given.no_warm_up),
        ("--share-generators", old.share_generators, given.share_generators),
    ] {
        note(was_given && !is_given, option.into());
    }
    dropped
}

#[cfg(test)]
mod tests {
    use super::*;

    fn manifest(config: &str) -> Manifest {
        let sample = serde_json::from_slice(&quickthaw_formats::bytes("v1/manifest")).unwrap();
        Manifest { config: serde_json::from_str(config).unwrap(), ..sample }
    }

    #[test]
    fn only_what_is_left_out_is_named_and_no_value_of_a_variable() {
        let earlier = manifest(
            r#"{"memory_mib": 256, "vcpus": 2, "environment": {"STAGE": "prod", "KEPT": "1"},
                "runtime": "python3.12", "handler": "app.handler", "fresh": true}"#,
        );
        let given = manifest(r#"{"vcpus": 4, "environment": {"KEPT": "2"}}"#).config;
        let new = manifest(r#"{"runtime": "python3.13", "handler": "app.handler"}"#);
        let dropped = ["--runtime python3.12", "--memory 256", "--env STAGE", "--fresh"];
        assert_eq!(settings(&earlier, &given, &new), dropped);
        assert_eq!(settings(&earlier, &earlier.config, &earlier), [""; 0]);
    }

    #[test]
    fn a_kernel_that_is_left_out_is_named() {
        let new = manifest("{}");
        let earlier = Manifest { has_own_kernel: true, ..new.clone() };
        assert_eq!(settings(&earlier, &new.config, &new), ["--kernel"]);
    }
}
