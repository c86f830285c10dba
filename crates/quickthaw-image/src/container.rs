//! A container image as a root drive: an OCI layout, or what `docker save` writes.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::io::{self, BufReader, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use oci_spec::image::{Arch, Descriptor, ImageConfiguration, ImageIndex, ImageManifest, Os};
use quickthaw_protocol::ROOT_LABEL;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::archive::{self, Tree};
use crate::error::{about, if_present, is_hosts_fault};
use crate::{Entry, Error, Result, Spec, engine, ext4, server};

const MAX_JSON_BYTES: u64 = 4 << 20;
const MAX_NESTED_INDEXES: usize = 4;

/// The variables that Lambda sets, unless the image does.
const DEFAULTS: [(&str, &str); 3] = [
    ("AWS_EXECUTION_ENV", "AWS_Lambda_Image"),
    ("LAMBDA_RUNTIME_DIR", "/var/runtime"),
    ("LAMBDA_TASK_ROOT", "/var/task"),
];
const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// The fields of an index, a manifest and a config that a build reads.
const FIELDS: [&str; 14] = [
    "manifests",
    "config",
    "layers",
    "digest",
    "platform",
    "os",
    "architecture",
    "rootfs",
    "diff_ids",
    "Entrypoint",
    "Cmd",
    "Env",
    "WorkingDir",
    "Volumes",
];

/// The paths of an image's parts, as `docker save` lists them.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Parts {
    config: PathBuf,
    layers: Vec<PathBuf>,
}

#[derive(Debug)]
pub struct Container {
    files: Tree,
    layers: Vec<PathBuf>,
    config: ImageConfiguration,
}

impl Container {
    /// `None` if the directory holds no image.
    pub fn find(dir: &Path) -> Result<Option<Self>> {
        if !dir.metadata().map_err(Error::in_source(dir))?.is_dir() {
            return Ok(None);
        }
        let files = Tree::at(dir).map_err(Error::in_source(dir))?;
        let Some(Parts { config, layers }) = find_parts(&files).map_err(Error::Container)? else {
            return Ok(None);
        };
        let config: ImageConfiguration = read_json(&files, &config)
            .and_then(|json| parse(&config, json))
            .map_err(Error::Container)?;
        if !is_ours(config.os(), config.architecture()) {
            let os = config.os().to_string();
            let architecture = config.architecture().to_string();
            return Err(Error::OtherPlatform { os, architecture });
        }
        if layers.len() != config.rootfs().diff_ids().len() {
            let cause = io::Error::other("its manifest and its config differ in layers");
            return Err(Error::Container(cause));
        }
        Ok(Some(Self { files, layers, config }))
    }

    /// A handler takes the place of the image's `CMD`, as on Lambda.
    pub fn entry(&self, spec: &Spec<'_>) -> Result<Entry> {
        for (what, is_given) in [
            ("packages", !spec.packages.is_empty()),
            ("layers", !spec.layers.is_empty()),
            ("a runtime", spec.runtime.is_some()),
        ] {
            if is_given {
                return Err(Error::NotForContainer(what));
            }
        }
        let process = self.config.config().clone().unwrap_or_default();
        let arguments = spec.handler.map(|handler| vec![handler.into()]).or(process.cmd().clone());
        let command: Vec<_> = match spec.command {
            Some(text) => server::in_shell(text),
            None => process.entrypoint().clone().into_iter().chain(arguments).flatten().collect(),
        };
        if command.is_empty() {
            return Err(Error::NoCommand);
        }
        let defaults =
            DEFAULTS.into_iter().filter(|_| !spec.is_server).chain([("PATH", DEFAULT_PATH)]);
        let mut environment: BTreeMap<_, _> =
            defaults.map(|(name, value)| (name.into(), value.into())).collect();
        let variables =
            process.env().iter().flatten().filter_map(|variable| variable.split_once('='));
        environment.extend(variables.map(|(name, value)| (name.into(), value.into())));
        let working_directory =
            process.working_dir().clone().filter(|path| !path.is_empty()).unwrap_or("/".into());
        let volumes = process.volumes().as_deref().unwrap_or_default();
        let writable = spec.is_server.then(|| server::writable(spec, &working_directory, volumes));
        Ok(Entry { writable: writable.transpose()?, command, working_directory, environment })
    }

    /// Stacks the layers in the new directory `scratch`, and writes that as a drive.
    pub fn build(
        &self,
        entry: &mut Entry,
        spec: &Spec<'_>,
        scratch: &Path,
        image: &Path,
    ) -> Result<()> {
        let mut root = Tree::create(scratch)?;
        self.stack(&mut root)?;
        if let Some(text) = spec.command
            && if_present(root.open("bin/sh".as_ref()))?.is_none()
        {
            // The image has no shell, so the words are taken as they stand.
            entry.command = shlex::split(text).ok_or(Error::NoCommand)?;
        }
        engine::prepare(&mut root, scratch, entry, spec.is_server).map_err(Error::Container)?;
        ext4::write(scratch, ROOT_LABEL, image)?;
        Ok(fs_err::remove_dir_all(scratch)?)
    }

    pub fn stack(&self, root: &mut Tree) -> Result<()> {
        for (path, digest) in self.layers.iter().zip(self.config.rootfs().diff_ids()) {
            let applied = self.apply(path, digest, root);
            applied.map_err(|source| Error::Layer { path: path.clone(), source })?;
        }
        Ok(())
    }

    fn apply(&self, layer: &Path, digest: &str, root: &mut Tree) -> io::Result<()> {
        let source = archive::decompress(BufReader::new(self.files.open(layer)?))?;
        let mut layer = Hashed { source, hasher: Sha256::new() };
        // A whiteout hides only what lower layers hold.
        let mut own = HashSet::new();
        // Some tools leave the last padding out. A layer that is really cut short fails its digest.
        archive::read_tar(
            layer.by_ref().chain(&[0; 1024][..]),
            archive::confined_to_image,
            |path, node| {
                let dir = path.parent().unwrap_or(path);
                match path.file_name().and_then(|name| name.as_bytes().strip_prefix(b".wh.")) {
                    Some(b".wh..opq") => {
                        own.extend(dir.ancestors().map(Path::to_owned));
                        root.make_dirs(dir).and_then(|()| hide_lower(root, dir, &own))
                    }
                    Some(b"" | b"." | b"..") => {
                        Err(io::Error::other("this whiteout names no file"))
                    }
                    Some(hidden) => match dir.join(OsStr::from_bytes(hidden)) {
                        hidden if own.contains(&hidden) => Ok(()),
                        hidden => root.remove(&hidden),
                    },
                    None => {
                        own.extend(path.ancestors().map(Path::to_owned));
                        root.add(path, node)
                    }
                }
            },
        )?;
        io::copy(&mut layer.by_ref().take(MAX_JSON_BYTES), &mut io::sink())?;
        match format!("sha256:{:x}", layer.hasher.finalize()) == digest {
            true => Ok(()),
            false => Err(io::Error::other("it does not match its digest")),
        }
    }
}

fn is_ours(os: &Os, architecture: &Arch) -> bool {
    *os == Os::Linux && *architecture == Arch::Amd64
}

fn blob_path(descriptor: &Descriptor) -> PathBuf {
    let digest = descriptor.digest();
    Path::new("blobs").join(digest.algorithm().as_ref()).join(digest.digest())
}

/// `None` if the files are no image. A function may well have a `manifest.json` of another kind.
fn find_parts(files: &Tree) -> io::Result<Option<Parts>> {
    match read_json::<Vec<Parts>>(files, Path::new("manifest.json")) {
        Ok(saved) if !saved.is_empty() => return only(saved).map(Some),
        Err(error) if is_hosts_fault(&error) => return Err(error),
        _ => {}
    }
    if_present(files.open(Path::new("oci-layout")))?.map(|_| follow_index(files)).transpose()
}

fn only<T>(mut images: Vec<T>) -> io::Result<T> {
    match images.len() {
        1 => Ok(images.remove(0)),
        count => Err(io::Error::other(format!("it holds {count} images for linux/amd64, not one"))),
    }
}

fn follow_index(files: &Tree) -> io::Result<Parts> {
    let mut path = PathBuf::from("index.json");
    for _ in 0..=MAX_NESTED_INDEXES {
        let json: Value = read_json(files, &path)?;
        if !json["config"].is_null() {
            let manifest: ImageManifest = parse(&path, json)?;
            let layers = manifest.layers().iter().map(blob_path).collect();
            return Ok(Parts { config: blob_path(manifest.config()), layers });
        }
        let index: ImageIndex = parse(&path, json)?;
        let mut manifests = index.manifests().clone();
        manifests.retain(|manifest| {
            manifest.platform().as_ref().is_none_or(|it| is_ours(it.os(), it.architecture()))
        });
        // One image may be listed under several tags.
        manifests.dedup_by(|a, b| a.digest() == b.digest());
        path = blob_path(&only(manifests)?);
    }
    Err(io::Error::other("its indexes are nested too deeply"))
}

/// A blob is checked against the digest in its name.
fn read_json<T: DeserializeOwned>(files: &Tree, path: &Path) -> io::Result<T> {
    let read = || {
        let mut bytes = Vec::new();
        files.open(path)?.take(MAX_JSON_BYTES).read_to_end(&mut bytes)?;
        if let Ok(digest) = path.strip_prefix("blobs/sha256")
            && digest.as_os_str() != format!("{:x}", Sha256::digest(&bytes)).as_str()
        {
            return Err(io::Error::other("it does not match its digest"));
        }
        Ok(serde_json::from_slice(&bytes)?)
    };
    read().map_err(|error| about(path, error))
}

/// Reads the document at `path` as one of the specification's types.
fn parse<T: DeserializeOwned>(path: &Path, mut json: Value) -> io::Result<T> {
    relax(&mut json);
    serde_json::from_value(json).map_err(|error| about(path, error.into()))
}

/// Container engines run images that break the specification in fields that do not matter. So this
/// drops the fields that a build does not read, and fills in those that the types insist on.
fn relax(json: &mut Value) {
    match json {
        Value::Array(items) => items.iter_mut().for_each(relax),
        Value::Object(fields) => {
            fields.retain(|name, _| FIELDS.contains(&name.as_str()));
            // The keys of `Volumes` are paths. Some tools write a list of them instead.
            if let Some(volumes) = fields.get_mut("Volumes") {
                let paths: Vec<_> = match &*volumes {
                    Value::Object(paths) => paths.keys().cloned().collect(),
                    Value::Array(paths) => {
                        paths.iter().filter_map(Value::as_str).map(String::from).collect()
                    }
                    _ => Vec::new(),
                };
                *volumes = paths.into_iter().map(|path| (path, json!({}))).collect();
            }
            let nested = fields.iter_mut().filter(|(name, _)| *name != "Volumes");
            nested.for_each(|(_, value)| relax(value));
            for (name, filler) in [
                ("schemaVersion", json!(2)),
                ("mediaType", json!("")),
                ("size", json!(0)),
                ("type", json!("layers")),
                ("manifests", json!([])),
                ("layers", json!([])),
            ] {
                fields.entry(name).or_insert(filler);
            }
        }
        _ => {}
    }
}

fn hide_lower(root: &Tree, dir: &Path, own: &HashSet<PathBuf>) -> io::Result<()> {
    root.list(dir)?.into_iter().try_for_each(|(path, is_dir)| match own.contains(&path) {
        true if is_dir => hide_lower(root, &path, own),
        true => Ok(()),
        false => root.remove(&path),
    })
}

struct Hashed<R> {
    source: R,
    hasher: Sha256,
}

impl<R: Read> Read for Hashed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.hasher.update(&buffer[..count]);
        Ok(count)
    }
}
