//! Files in the store, and profiles that ship in images.

use std::ops::Range;
use std::time::Duration;

use quickthaw_launch::profile::ProgramProfile;
use quickthaw_pages::index::Index;
use quickthaw_pages::overlay::Overlay;
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::loader::Pace;
use quickthaw_prefetch::lookup::{Lookup, LookupKind};
use quickthaw_prefetch::plan::{Plan, Shape};
use quickthaw_prefetch::profile::{Extent, FileRecord, Profile};
use quickthaw_prefetch::{FileId, PageRange};
use quickthaw_store::{Builder, Config, Head, Layers, Manifest, Objects, Result, Zip};
use quickthaw_sys::envelope::Format;

use crate::Target;

const ENVELOPE_BYTES: usize = 48;

/// Puts `body` in a valid envelope. A fuzzer would never get past the checksum, but a forger does.
fn decode<T: Format>(body: &[u8]) -> Option<T> {
    T::decode(&enveloped(T::MAGIC, T::VERSION, body)[..]).ok()
}

fn enveloped(magic: [u8; 8], version: u32, body: &[u8]) -> Vec<u8> {
    let length = u32::try_from(body.len()).unwrap_or(u32::MAX).to_le_bytes();
    [&magic[..], &version.to_le_bytes(), &length, blake3::hash(body).as_bytes(), body].concat()
}

fn sample_profile() -> Profile {
    let mut files = vec![FileRecord::named("/a"), FileRecord::named("/b")];
    files.iter_mut().for_each(|file| file.identity.size = 1 << 30);
    files[0].written = PageRange::new(3, 5).into();
    let touches = [(0, 0, 700), (1, 9, 10), (0, 900, 901)].map(|(file, start, end)| {
        Extent::touch(FileId::new(file), PageRange::new(start, end), Duration::from_micros(end))
    });
    let lookups = vec![Lookup::new("/a".as_ref(), LookupKind::Resolve, Duration::ZERO)];
    Profile { lookups, ..Profile::from_run("fuzz", files, touches.into()) }
}

/// An accepted profile can be merged, and its plan reads every page of it.
fn use_profile(profile: &Profile, disk: &Disk) {
    profile.merged(profile);
    assert!(Pace::for_disk(disk).threads > 0);
    disk.time_to_read(profile.extents.len(), profile.bytes());
    // The product plans only what fits its real files, or its memory.
    if profile.bytes() <= 1 << 30 {
        let plan = Plan::shaped(&profile.extents, Shape::for_disk(disk));
        for (file, wanted) in FileId::enumerate(profile.pages_by_file()) {
            assert!(wanted.difference(&plan.pages_of(file)).is_empty());
        }
    }
}

pub const PROFILE: Target = Target {
    name: "profile",
    seed: || postcard::to_stdvec(&sample_profile()).expect("a profile can be encoded"),
    check: |body| decode(body).inspect(|profile| use_profile(profile, &Disk::ASSUMED)).is_some(),
};

pub const PROGRAM_PROFILE: Target = Target {
    name: "program-profile",
    seed: || {
        let fields = (("/a", ""), sample_profile(), Some(Disk::ASSUMED), false, vec![1], 0, 0);
        let added = (["/b", "/c", "/d"], 0);
        postcard::to_stdvec(&(fields, added)).expect("a profile can be encoded")
    },
    check: |body| {
        let Some(learned) = decode::<ProgramProfile>(body) else { return false };
        use_profile(&learned.profile, &learned.disk.unwrap_or(Disk::ASSUMED));
        let name = learned.key.name();
        assert!(!name.contains('/') && name != "..", "{name:?} would leave the store");
        true
    },
};

pub const LAUNCH_PLAN: Target = Target {
    name: "launch-plan",
    seed: || {
        let sample = include_bytes!("../../formats/v2/program-profile.bin");
        let start = sample.windows(8).position(|at| at == b"QTLNPLAN").expect("it has a plan");
        // The header has 36 bytes, and the length of the head at 12.
        sample[start + 36 + usize::from(sample[start + 12])..].into()
    },
    check: |bytes| {
        let Some(plan) = quickthaw_replay::plan::Plan::decode(bytes) else { return false };
        for read in &plan.reads {
            assert!(plan.files.get(read.file as usize).is_some() && read.bytes() <= 2 << 20);
        }
        true
    },
};

pub const MANIFEST: Target = Target {
    name: "manifest",
    seed: || include_bytes!("../../formats/v1/manifest.json").into(),
    check: |text| {
        let Ok(manifest) = serde_json::from_slice::<Manifest>(text) else { return false };
        if manifest.validate().is_err() {
            return false;
        }
        let name = manifest.name.to_string();
        for part in manifest.drives.iter().chain([&name]) {
            assert!(!part.contains('/') && part != "..", "{part:?} would leave the store");
        }
        assert!(manifest.platform.difference(&manifest.platform).is_none());
        true
    },
};

pub const HEAD: Target = Target {
    name: "head",
    seed: || include_bytes!("../../formats/v2/head.json").into(),
    check: |text| {
        let Ok(mut head) = Head::<u64>::parse("head".as_ref(), text) else { return false };
        let is_kept = |number: &u64| head.properties.protects(*number);
        let protected: Vec<_> = head.numbers().into_iter().filter(is_kept).collect();
        let number = head.reserve();
        head.publish(number, &Config::default(), 0, Builder::Deploy)
            .expect("a deploy is never overtaken");
        assert!(protected.iter().all(|&number| head.version(number).is_some()));
        Head::<u64>::parse("head".as_ref(), &head.encode()).expect("what is stored opens");
        true
    },
};

pub const FRAMES: Target = Target {
    name: "frames",
    seed: || include_bytes!("../../formats/v1/frames.bin")[ENVELOPE_BYTES..].into(),
    check: |body| {
        let Some(list) = decode::<quickthaw_restore::FrameList>(body) else { return false };
        for (original, frame) in list.frames {
            assert!(original.pages().bytes() <= 2 << 20 && frame.stored_bytes <= 4 << 20);
        }
        true
    },
};

pub const INDEX: Target = Target {
    name: "index",
    seed: || include_bytes!("../../formats/v1/index.bin")[ENVELOPE_BYTES..].into(),
    check: |body| {
        let Some(index) = decode::<Index>(body) else { return false };
        assert!(index.files.iter().all(|file| !file.name.contains('/')));
        for blob in index.blobs() {
            assert_eq!(blob.bytes_of(0..blob.frames.len()), 0..blob.size());
            blob.frames.iter().take(2).for_each(|frame| drop(frame.unpack(body)));
        }
        true
    },
};

pub const OVERLAY: Target = Target {
    name: "overlay",
    seed: || include_bytes!("../../formats/v1/overlay.bin")[ENVELOPE_BYTES..].into(),
    check: |body| {
        let Some(overlay) = decode::<Overlay>(body) else { return false };
        let extents = overlay.extents(FileId::FIRST);
        assert!(extents.is_sorted_by(|a, b| a.pages.end <= b.pages.start));
        for extent in extents {
            let frame = &overlay.blobs[extent.blob].frames[extent.frame];
            assert!(extent.in_frame + extent.pages.len() <= frame.page_count());
        }
        true
    },
};

pub const NAME: Target = Target {
    name: "name",
    seed: || include_bytes!("../../formats/v1/saved.bin")[ENVELOPE_BYTES..].into(),
    check: |body| {
        let is_read = |magic| quickthaw_snapshot::is_stored_name(&enveloped(magic, 1, body));
        is_read(*b"QTSAVED\0") | is_read(*b"QTNAME\0\0")
    },
};

/// A store in which every key has these contents.
struct Object<'a>(&'a [u8]);

impl Objects for Object<'_> {
    fn list(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn read(&self, _: &str, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        let clamp = |at| usize::try_from(at).unwrap_or(usize::MAX).min(self.0.len());
        Ok(Some(self.0[clamp(range.start)..clamp(range.end)].to_vec()))
    }

    fn create(&self, _: &str, _: &[u8]) -> Result<bool> {
        panic!("reading a layer has written")
    }

    fn replace(&self, _: &str, _: &[u8]) -> Result<()> {
        panic!("reading a layer has written")
    }
}

pub const LAYER: Target = Target {
    name: "layer",
    seed: || include_bytes!("../../formats/v1/layer.bin").into(),
    check: |bytes| {
        let (layers, name) = (Layers(&Object(bytes)), "a".parse().expect("it is a name"));
        let Ok(zip) = layers.fetch(&name, 1) else { return false };
        let found = layers.find(&name, 1).ok().flatten();
        assert_eq!(found.map(|layer| layer.zip), Some(Zip::of(&zip)));
        true
    },
};
