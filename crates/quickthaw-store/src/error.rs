//! Why a registry could not do what it was asked.

use std::io;

use quickthaw_sys::{Hint, Hinted, stored};

use crate::name::Name;
use crate::properties::MAX_PROPERTIES_BYTES;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no function named {0}")]
    NotFound(Name),
    #[error("function {0} has no version {1}")]
    NoSuchVersion(Name, u64),
    #[error("the folder of version {1} of {0} is missing")]
    MissingFolder(Name, u64),
    #[error("{0} has no version before {1}")]
    NoEarlierVersion(Name, u64),
    #[error("the list of {0}'s versions is damaged or missing, and has no usable second copy")]
    HeadLost(Name),
    #[error("function {0} has no alias {1:.128}")]
    NoSuchAlias(Name, String),
    #[error("layer {0} has no version {1}")]
    NoSuchLayer(Name, u64),
    #[error("version {1} of layer {0} does not match its checksum")]
    DamagedLayer(Name, u64),
    #[error("that version of {0} is still being built, and its state is Pending")]
    Pending(Name),
    #[error("function {0} could not be created: {1}")]
    NotCreated(Name, String),
    #[error("the function was changed or deleted while this update was being built")]
    Overtaken,
    #[error(
        "the aliases, published versions, tags and policies of {0} would be over the limit of {limit} KiB",
        limit = MAX_PROPERTIES_BYTES >> 10
    )]
    TooManyProperties(Name),
    #[error("{0} has no volume")]
    NoVolume(Name),
    #[error("{0} has a volume already")]
    VolumeExists(Name),
    #[error("the current version of {0} uses its volume")]
    VolumeDeployed(Name),
    #[error("another process does not let go of the volume of {0}")]
    VolumeBusy(Name),
    #[error("the volume of {0} has {1} MiB, and cannot shrink")]
    VolumeShrinks(Name, u64),
    #[error("the host has no room for a volume of {mib} MiB")]
    NoRoomForVolume { mib: u64, source: io::Error },
    #[error("a fleet cannot keep a volume, which --volume or an image's VOLUME asks for")]
    VolumeInFleet,
    #[error("{0} has a volume, and so has one guest and no clones")]
    NoClones(Name),
    #[error(transparent)]
    Image(#[from] quickthaw_image::Error),
    #[error(transparent)]
    Stored(#[from] stored::Error),
    /// A registry that is not on this host has failed, with an error of its own type.
    #[error("{}", quickthaw_sys::explain(&**.error))]
    Remote { error: Box<dyn std::error::Error + Send + Sync>, hint: Option<Hint> },
    /// There is no VMM to choose a snapshot for.
    #[error(transparent)]
    Vmm(#[from] quickthaw_vm::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn remote(error: impl Hinted + Send + Sync + 'static) -> Self {
        Self::Remote { hint: error.hint(), error: Box::new(error) }
    }
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::NotFound(_) => Some(Hint::new("`quickthaw list` shows the deployed ones")),
            Self::MissingFolder(..) => Some(Hint::new(
                "put it back from a backup, or use another version: deploy, or roll back to one by its number",
            )),
            Self::HeadLost(name) => Some(Hint::new(format!(
                "`quickthaw repair {name}` goes on with the versions that are left"
            ))),
            Self::NoVolume(_) => Some(Hint::new(
                "a deploy with --volume makes an empty one, and `quickthaw volume import` fills one",
            )),
            Self::VolumeExists(_) => Some(Hint::new("--replace drops all that it holds")),
            Self::VolumeDeployed(name) => Some(Hint::new(format!(
                "deploy it without --volume first, or remove both with `quickthaw delete {name} --volume`"
            ))),
            Self::VolumeInFleet => Some(Hint::new(
                "deploy it without QUICKTHAW_STORE, or name the path with --scratch if its files may be lost",
            )),
            Self::Image(error) => error.hint(),
            Self::Stored(error) => error.hint(),
            Self::Remote { hint, .. } => hint.clone(),
            Self::Vmm(error) => error.hint(),
            Self::DamagedLayer(..) => Some(Hint::new("publish the layer again")),
            Self::NotCreated(..) => Some(Hint::new("update its code, or delete it")),
            _ => None,
        }
    }
}
