//! Named snapshots: a base that is stored once, and for each name an overlay of what differs from it.
//!
//! | To | Read |
//! |---|---|
//! | save a VM, or Firecracker's files | [`capture`], [`import`], and then [`save`] |
//! | check out or export | [`checkout`] |
//! | restore a checkout | [`sandbox`], which [`crate::restore`] calls |
//! | list, delete and collect | [`listing`], [`collect`] |

mod capture;
mod checkout;
mod collect;
mod compare;
mod failure;
mod import;
mod layers;
mod leases;
mod listing;
mod loading;
mod manifest;
mod name;
mod names;
mod own_pages;
mod sandbox;
mod save;
mod source;
mod store;
#[cfg(test)]
mod tests;

pub use self::import::Files;
pub(crate) use self::leases::Stub;
pub use self::listing::{Named, Saved};
pub use self::manifest::Drive;
pub use self::names::{Freed, Names, ServedName};
pub(crate) use self::sandbox::Sandbox;

/// For the fuzzer: whether `bytes` are a name's entry or a manifest, whose texts are then safe as paths.
#[doc(hidden)]
pub fn is_stored_name(bytes: &[u8]) -> bool {
    use quickthaw_sys::envelope::Format;
    let parents = name::Entry::decode(bytes).map(|entry| Vec::from_iter(entry.parent));
    let drives =
        |manifest: manifest::Manifest| manifest.drives.into_iter().map(|it| it.file).collect();
    let Ok(texts) = parents.or_else(|_| manifest::Manifest::decode(bytes).map(drives)) else {
        return false;
    };
    assert!(texts.iter().all(|text| !text.contains('/') && !text.starts_with('.')));
    true
}
