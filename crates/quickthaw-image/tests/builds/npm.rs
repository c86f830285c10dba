//! What a function's `package.json`, lock file and packages may make npm do, with and without Landlock.

use quickthaw_image::TASK_IMAGE;
use serde_json::{Value, json};

use crate::support::*;

/// Serves the package `name` from the operator's registry.
fn publish(case: &Case, index: &Index, name: &str, mut manifest: Value) {
    (manifest["name"], manifest["version"]) = (name.into(), "1.0.0".into());
    let text = manifest.to_string();
    let mut tar = tar::Builder::new(Vec::new());
    let mut header = tar::Header::new_gnu();
    header.set_size(text.len() as u64);
    header.set_mode(0o644);
    tar.append_data(&mut header, "package/package.json", text.as_bytes()).unwrap();
    case.write(&format!("index/files/{name}.tgz"), tar.into_inner().unwrap());
    manifest["dist"] = json!({ "tarball": format!("http://{}/files/{name}.tgz", index.address) });
    let versions =
        json!({"name": name, "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": manifest}});
    case.write(&format!("index/{name}"), versions.to_string());
}

fn with_registry() -> (Case, Index) {
    let mut case = Case::of_node();
    let index = case.serve(None);
    case.write(".npmrc", format!("registry=http://{}/\n", index.address));
    (case, index)
}

fn depend(case: &Case, dependencies: &Value) {
    case.write("function/package.json", json!({ "dependencies": dependencies }).to_string());
}

#[test]
#[ignore = "needs micromamba"]
fn conda_packages_come_from_the_operators_registry_whatever_the_function_says() {
    let (case, index) = with_registry();
    publish(&case, &index, "inner", json!({}));
    publish(&case, &index, "outer", json!({"dependencies": {"inner": "1"}}));
    depend(&case, &json!({"outer": "1"}));
    case.write("function/.npmrc", format!("registry=http://{}/${{SOME_SECRET}}/", index.address));
    case.build(Host::Confining).succeeds();
    assert_eq!(case.list(TASK_IMAGE, "/task/node_modules"), ["inner", "outer"]);

    depend(&case, &json!({"inner": "1"}));
    let locked =
        json!({"version": "1.0.0", "resolved": "https://registry.yarnpkg.com/files/inner.tgz"});
    let lock = json!({"lockfileVersion": 3, "packages": {"node_modules/inner": locked}});
    case.write("function/package-lock.json", lock.to_string());
    case.build(Host::WithoutLandlock).succeeds();
    assert_eq!(case.list(TASK_IMAGE, "/task/node_modules"), ["inner"]);
    assert!(!index.requests().contains(SECRET));

    let asked = index.requests();
    case.write("function/node_modules/vendored/index.js", "");
    case.build(Host::Confining).succeeds();
    assert_eq!(case.list(TASK_IMAGE, "/task/node_modules"), ["vendored"]);
    assert_eq!(index.requests(), asked);
}

#[test]
#[ignore = "needs micromamba"]
fn conda_no_package_makes_the_host_fetch_a_url_or_run_a_script_even_without_landlock() {
    let (mut case, index) = with_registry();
    let other = case.serve(None);
    let url = format!("http://{}/files/elsewhere.tgz", other.address);
    publish(&case, &index, "indirect", json!({"dependencies": {"a": url}}));
    let by_git = format!("git+http://{}/elsewhere.git", other.address);
    for wanted in [json!({"a": url}), json!({"a": by_git}), json!({"indirect": "1"})] {
        depend(&case, &wanted);
        case.build(Host::WithoutLandlock).fails_with("a function cannot make the host fetch a URL");
    }
    assert!(!other.requests().contains("elsewhere"), "{}", other.requests());

    let script = format!("touch '{}'", case.path("ran").display());
    publish(&case, &index, "scripted", json!({"scripts": {"install": script}}));
    depend(&case, &json!({"scripted": "1"}));
    case.build(Host::WithoutLandlock).fails_with("building scripted in a guest failed");
    assert!(!case.path("ran").exists());
}
