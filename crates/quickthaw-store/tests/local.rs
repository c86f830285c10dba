//! What the local store does with damage. The model test of both registries is in `quickthaw-fleet`.
#![allow(clippy::unwrap_used)]

mod support;

use std::fs;

use quickthaw_store::{Error, Home, Local, Registry};

use self::support::*;

fn with_three_versions(home: &tempfile::TempDir) -> Local {
    let local = Local::new(Home::new(home.path()));
    for mark in 1..=3 {
        deploy(&local, manifest(&name("f")), mark, 3).unwrap();
    }
    local
}

#[test]
fn no_kind_of_damage_to_a_head_loses_a_version() {
    for contents in [
        None,
        Some(""),
        Some("\0\0\0\0"),
        Some(r#"{"format": 1, "current": 3, "versions": [1, 2"#),
        Some(r#"{"format": 1, "current": 3, "versions": []}"#),
        Some(r#"{"format": 1, "current": 3, "versions": [1, 7, 3]}"#),
    ] {
        let home = scratch();
        let local = with_three_versions(&home);
        let head = home.path().join("functions/f/head.json");
        contents.map_or_else(|| fs::remove_file(&head), |text| fs::write(&head, text)).unwrap();
        assert!(local.open(&name("f"), Some(2)).is_err(), "{contents:?}");
        local.collect_garbage();
        let abandoned = local.begin(&name("f")).unwrap().seals.path("");
        assert!(!abandoned.exists());

        let newest = deploy(&local, manifest(&name("f")), 9, 0).unwrap();
        assert_eq!(
            local.published(&name("f")).unwrap().versions,
            [1, 2, 3, newest],
            "{contents:?}"
        );
        (1..=3).for_each(|number| {
            assert_whole(&local.open(&name("f"), Some(number)).unwrap(), number)
        });
    }
}

#[test]
fn a_head_of_a_later_release_is_left_alone() {
    let home = scratch();
    let local = with_three_versions(&home);
    fs::write(home.path().join("functions/f/head.json"), r#"{"format": 99}"#).unwrap();
    assert!(
        deploy(&local, manifest(&name("f")), 9, 0).is_err() && local.delete(&name("f")).is_err()
    );
    local.collect_garbage();
    assert_eq!(fs::read_dir(home.path().join("functions/f")).unwrap().count(), 4);
}

#[test]
fn a_function_with_a_damaged_head_is_listed_with_a_warning_and_can_be_deleted() {
    #[derive(Default)]
    struct Warnings(std::sync::Mutex<String>);
    impl quickthaw_sys::Observer for Warnings {
        fn warn(&self, warning: &str) {
            self.0.lock().unwrap().push_str(warning);
        }
    }
    let home = scratch();
    let local = with_three_versions(&home);
    fs::write(home.path().join("functions/f/head.json"), "").unwrap();
    let warnings = Warnings::default();
    assert!(local.catalog(None, 10, &warnings).unwrap().is_empty());
    assert!(warnings.0.lock().unwrap().contains("head.json is damaged"));
    local.delete(&name("f")).unwrap();
    assert!(!home.path().join("functions/f").exists());
    assert!(matches!(local.delete(&name("f")), Err(Error::NotFound(_))));
}
