//! Container images that bend the specification, and reads of them that fail.

use serde_json::json;
use sha2::{Digest, Sha256};

use crate::support::*;

/// An OCI layout that lacks required fields, and has others of the wrong type.
fn sloppy_layout() -> Case {
    layout_of(&[0; 1024])
}

fn layout_of(layer: &[u8]) -> Case {
    let case = Case::new();
    let blob = |bytes: &[u8]| {
        let digest = format!("{:x}", Sha256::digest(bytes));
        case.write(&format!("function/blobs/sha256/{digest}"), bytes);
        format!("sha256:{digest}")
    };
    let layer = blob(layer);
    let process = json!({"Cmd": ["serve"], "Env": null, "Labels": {"a": 1}, "Volumes": ["/data"]});
    let config = json!({
        "os": "linux", "architecture": "amd64", "created": 0, "history": [null],
        "config": process, "rootfs": {"diff_ids": [layer]},
    });
    let config = blob(config.to_string().as_bytes());
    let manifest = json!({"config": {"digest": config}, "layers": [{"digest": layer, "size": -1}]});
    let manifests = json!([
        {"digest": blob(b"{}"), "platform": {"os": "unknown", "architecture": "unknown"}},
        {"digest": blob(manifest.to_string().as_bytes()), "annotations": {"a": null}},
    ]);
    case.write("function/index.json", json!({"manifests": manifests}).to_string());
    case.write("function/oci-layout", "");
    case
}

#[test]
fn fields_that_a_build_does_not_read_may_be_wrong_or_absent() {
    assert_eq!(sloppy_layout().build(Host::Confining).succeeds().command, ["serve"]);
}

#[test]
fn absolute_names_and_hard_links_start_at_the_images_root() {
    use tar::EntryType::{Directory, Link, Regular};
    let layer = |entries: &[(&str, tar::EntryType, &str)]| {
        let mut layer = tar::Builder::new(Vec::new());
        for &(name, kind, link) in entries {
            let mut header = tar::Header::new_ustar();
            header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
            header.set_link_name_literal(link).unwrap();
            header.set_entry_type(kind);
            header.set_size(0);
            header.set_mode(0o555);
            header.set_cksum();
            layer.append(&header, &[][..]).unwrap();
        }
        layout_of(&layer.into_inner().unwrap())
    };
    let case = layer(&[
        ("/", Directory, ""),
        ("/nix/store/", Directory, ""),
        ("/nix/store/app", Regular, ""),
        ("nix/store/same", Link, "/nix/store/app"),
    ]);
    case.build(Host::Confining).succeeds();
    assert_eq!(case.list(quickthaw_image::ROOT_IMAGE, "/nix/store"), ["app", "same"]);

    layer(&[("/../out", Regular, "")]).build(Host::Confining).fails_with("with no `..`");
    layer(&[("host", Link, "/etc/passwd")]).build(Host::Confining).fails_with("No such file");
}

#[test]
fn an_image_is_not_taken_for_a_python_function_because_a_read_failed() {
    let case = sloppy_layout();
    // The first two look for manifest.json and oci-layout.
    for call in 1..=3 {
        let failing = format!("--inject=openat2:error=EIO:when={call}");
        let outcome = case.build_traced(&["--trace=openat2", &failing]);
        assert!(!outcome.fails_with("Input/output error").is_users_fault);
    }
}
