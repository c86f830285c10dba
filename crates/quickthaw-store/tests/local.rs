//! What the local store does with damage. The model test of both registries is in `quickthaw-fleet`.
#![allow(clippy::unwrap_used)]

mod support;

use std::fs;

use quickthaw_store::{Error, Home, Local, Qualifier, Registry};

use self::support::*;

const DAMAGE: [Option<&str>; 5] = [
    None,
    Some(""),
    Some("\0\0\0\0"),
    Some(r#"{"format": 1, "current": 3, "versions": [1, 2"#),
    Some(r#"{"format": 1, "current": 3, "versions": []}"#),
];

/// Each is public.
fn with_three_versions(home: &tempfile::TempDir) -> Local {
    let local = Local::new(Home::new(home.path()));
    for mark in 1..=3 {
        deploy_public(&local, mark, 3);
    }
    local
}

fn deploy_public(local: &Local, mark: u64, keep: usize) -> u64 {
    let mut manifest = manifest(&name("f"));
    manifest.config.public = true;
    deploy(local, manifest, mark, keep).unwrap()
}

/// `None` removes the file.
fn replace(home: &tempfile::TempDir, file: &str, contents: Option<&str>) {
    let path = home.path().join("functions/f").join(file);
    contents.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)).unwrap();
}

/// As earlier releases stored it: without a checksum, and without a copy.
fn replace_with_old_head(home: &tempfile::TempDir, contents: Option<&str>) {
    replace(home, "head.json", contents);
    replace(home, "head-copy.json", None);
}

fn set_aside(home: &tempfile::TempDir) -> Vec<String> {
    let entries = fs::read_dir(home.path().join("functions/f")).unwrap().map(Result::unwrap);
    let damaged = entries.filter(|it| it.file_name().to_str().unwrap().starts_with("damaged-"));
    damaged.map(|entry| fs::read_to_string(entry.path()).unwrap()).collect()
}

fn is_open(local: &Local) -> bool {
    local.head(&name("f"), &|_| true).unwrap().is_url_public(&Qualifier::Latest).unwrap()
}

fn versions(local: &Local) -> Vec<u64> {
    let versions = local.published(&name("f")).unwrap().versions;
    for &number in &versions {
        assert_whole(&local.open(&name("f"), Some(number)).unwrap(), number);
    }
    versions
}

#[test]
fn a_damaged_or_outdated_head_is_set_aside_and_restored_from_its_copy() {
    let outdated = Some(r#"{"format": 1, "current": 1, "versions": [1]}"#);
    for contents in DAMAGE.into_iter().chain([outdated]) {
        let home = scratch();
        let local = with_three_versions(&home);
        replace(&home, "head.json", contents);
        local.collect_garbage();
        assert_eq!(set_aside(&home), Vec::from_iter(contents));
        replace(&home, "head-copy.json", None);
        assert_eq!(versions(&local), [1, 2, 3], "{contents:?}");
        assert!(is_open(&local));
    }
}

#[test]
fn without_a_copy_nothing_is_removed_or_opened_until_a_repair() {
    for contents in DAMAGE {
        let home = scratch();
        let local = with_three_versions(&home);
        replace_with_old_head(&home, contents);
        assert!(matches!(local.open(&name("f"), Some(2)), Err(Error::HeadLost(_))), "{contents:?}");
        local.collect_garbage();
        let abandoned = local.begin(&name("f")).unwrap().seals.path("");
        assert!(!abandoned.exists());
        for mark in 4..=6 {
            assert!(!is_open(&local));
            deploy_public(&local, mark, 0);
        }
        assert_eq!(set_aside(&home), Vec::from_iter(contents));

        assert_eq!(local.repair(&name("f")).unwrap().versions, [1, 2, 3, 4, 5, 6]);
        assert!(!is_open(&local));
        deploy_public(&local, 7, 0);
        assert!(is_open(&local));
        // Any of the first three may have been published.
        assert_eq!(versions(&local), [1, 2, 3, 7]);
    }
}

#[test]
fn a_head_of_an_earlier_release_stays_public_and_gets_its_copy_from_a_collection() {
    let home = scratch();
    let local = with_three_versions(&home);
    replace_with_old_head(&home, Some(r#"{"format": 1, "current": 2, "versions": [1, 2, 3]}"#));
    local.collect_garbage();
    replace(&home, "head.json", None);
    assert_eq!(local.published(&name("f")).unwrap().current, 2);
    assert!(is_open(&local));
}

#[test]
fn a_wrong_digit_in_a_head_of_an_earlier_release_loses_no_version() {
    let home = scratch();
    let local = with_three_versions(&home);
    replace_with_old_head(&home, Some(r#"{"format": 1, "current": 3, "versions": [1, 7, 3]}"#));
    local.collect_garbage();
    assert_whole(&local.open(&name("f"), Some(2)).unwrap(), 2);
}

#[test]
fn no_rollback_goes_to_a_missing_folder_and_one_leads_away_from_it() {
    let home = scratch();
    let local = with_three_versions(&home);
    for number in ["2", "3"] {
        fs::remove_dir_all(home.path().join("functions/f").join(number)).unwrap();
    }
    assert!(matches!(local.open(&name("f"), None), Err(Error::MissingFolder(_, 3))));
    assert!(matches!(local.roll_back(&name("f"), None, &()), Err(Error::MissingFolder(_, 2))));
    local.roll_back(&name("f"), Some(1), &()).unwrap();
    assert_whole(&local.open(&name("f"), None).unwrap(), 1);
    assert!(is_open(&local));
}

#[test]
fn a_function_that_is_made_again_inherits_nothing_from_the_deleted_one() {
    let home = scratch();
    let local = with_three_versions(&home);
    let _running = local.open(&name("f"), None).unwrap();
    local.delete(&name("f")).unwrap();
    assert!(matches!(local.open(&name("f"), None), Err(Error::NotFound(_))) && !is_open(&local));
    deploy(&local, manifest(&name("f")), 4, 3).unwrap();
    replace(&home, "head.json", None);
    local.collect_garbage();
    assert_eq!(versions(&local), [4]);
    assert!(!is_open(&local));
}

#[test]
fn a_head_of_a_later_release_is_left_alone() {
    let home = scratch();
    let local = with_three_versions(&home);
    replace(&home, "head.json", Some(r#"{"format": 99}"#));
    assert!(
        deploy(&local, manifest(&name("f")), 9, 0).is_err() && local.delete(&name("f")).is_err()
    );
    local.collect_garbage();
    assert_eq!(fs::read_dir(home.path().join("functions/f")).unwrap().count(), 5);
}

#[test]
fn a_function_with_a_lost_head_is_listed_with_a_warning_and_can_be_deleted() {
    #[derive(Default)]
    struct Warnings(std::sync::Mutex<String>);
    impl quickthaw_sys::Observer for Warnings {
        fn warn(&self, warning: &str) {
            self.0.lock().unwrap().push_str(warning);
        }
    }
    let home = scratch();
    let local = with_three_versions(&home);
    replace_with_old_head(&home, Some(""));
    let warnings = Warnings::default();
    assert!(local.catalog(None, 10, &warnings).unwrap().is_empty());
    assert!(warnings.0.lock().unwrap().contains("quickthaw repair f"));
    local.delete(&name("f")).unwrap();
    assert!(!home.path().join("functions/f").exists());
    assert!(matches!(local.delete(&name("f")), Err(Error::NotFound(_))));
}
