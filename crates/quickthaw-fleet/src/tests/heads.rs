//! A head and its copy in the bucket: what the model test cannot make happen.

use std::sync::Arc;
use std::time::Duration;

use quickthaw_store::{Name, Qualifier, Registry};
use quickthaw_sys::Hinted;

use super::support::{deploy, name, scratch};
use super::{host, manifest};
use crate::bucket::Bucket;
use crate::bucket::head::{copy_key, key};
use crate::fleet::Fleet;

/// A bucket with two public versions of `f`.
fn with_public_function(home: &tempfile::TempDir) -> (Fleet, Bucket, Name) {
    let objects = Arc::default();
    let fleet = host(home.path(), &objects);
    let mut manifest = manifest(&name("f"));
    manifest.config.public = true;
    for mark in 1..=2 {
        deploy(&fleet, manifest.clone(), mark, 3).unwrap();
    }
    (fleet, Bucket::in_memory(objects), name("f"))
}

fn read(bucket: &Bucket, key: &str) -> Vec<u8> {
    bucket.find(key, Ok).unwrap().unwrap().bytes
}

fn is_open(fleet: &Fleet, name: &Name) -> bool {
    fleet.head(name, &|_| true).unwrap().is_url_public(&Qualifier::Latest).unwrap()
}

#[test]
fn a_head_of_an_earlier_release_stays_public_and_gets_its_copy_from_a_collection() {
    let home = scratch();
    let (fleet, bucket, name) = with_public_function(&home);
    let head = bucket.head(&name).unwrap();
    let old = serde_json::json!({"format": 1, "current": 2, "versions": head.versions()});
    bucket.put(&key(&name), old.to_string().as_bytes()).unwrap();
    bucket.delete(&[copy_key(&name)]).unwrap();
    assert!(is_open(&fleet, &name));

    assert_eq!(fleet.collect_bucket(Duration::ZERO).unwrap().removed, 0);
    bucket.delete(&[key(&name)]).unwrap();
    assert!(is_open(&fleet, &name));
    assert_eq!(fleet.catalog(None, 10, &()).unwrap()[0].versions.len(), 2);
}

#[test]
fn a_lost_head_stops_collections_until_the_repair_that_they_advise() {
    let home = scratch();
    let (fleet, bucket, name) = with_public_function(&home);
    bucket.put(&key(&name), b"damaged").unwrap();
    bucket.delete(&[copy_key(&name)]).unwrap();
    // This host had seen it open.
    assert!(!is_open(&fleet, &name));
    let hint = fleet.collect_bucket(Duration::ZERO).unwrap_err().hint().unwrap();
    assert!(hint.to_string().contains("quickthaw repair f"));

    assert_eq!(fleet.repair(&name).unwrap().versions, [1, 2]);
    assert_eq!(fleet.collect_bucket(Duration::ZERO).unwrap().removed, 0);
    assert!(!is_open(&fleet, &name));
    let set_aside = &bucket.list_all("damaged").unwrap()[0].name;
    assert_eq!(read(&bucket, &format!("damaged/{set_aside}")), b"damaged");
}

#[test]
fn a_head_from_a_backup_gives_way_to_its_newer_copy() {
    let home = scratch();
    let (fleet, bucket, name) = with_public_function(&home);
    let backup = read(&bucket, &key(&name));
    deploy(&fleet, manifest(&name), 3, 3).unwrap();
    bucket.put(&key(&name), &backup).unwrap();
    assert_eq!(fleet.collect_bucket(Duration::ZERO).unwrap().removed, 0);
    assert!(!is_open(&fleet, &name));
}

#[test]
fn racing_writers_leave_a_copy_that_equals_the_head() {
    let home = scratch();
    let (_, bucket, name) = with_public_function(&home);
    for round in 1..=10 {
        let tag = |writer| {
            let key = format!("{round}.{writer}");
            bucket
                .update_head(&name, |head| head.properties.tags.insert(key.clone(), String::new()))
        };
        std::thread::scope(|scope| {
            for writer in 0..4 {
                scope.spawn(move || tag(writer).unwrap());
            }
        });
        assert_eq!(bucket.head(&name).unwrap().properties.tags.len(), 4 * round);
        assert!(read(&bucket, &key(&name)) == read(&bucket, &copy_key(&name)));
    }
}

#[test]
fn a_head_of_a_later_release_is_not_served_from_an_older_view() {
    let home = scratch();
    let (fleet, bucket, name) = with_public_function(&home);
    bucket.put(&key(&name), br#"{"format": 99}"#).unwrap();
    assert!(fleet.head(&name, &|_| true).is_err() && fleet.delete(&name).is_err());
}
