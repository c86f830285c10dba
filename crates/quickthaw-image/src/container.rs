//! A container image as a root drive: an OCI layout, or what `docker save` writes.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::io::{self, BufReader, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use quickthaw_protocol::ROOT_LABEL;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::archive::{self, Node, Tree};
use crate::source::users_fault;
use crate::{Entry, Error, Result, Spec, ext4};

const MAX_JSON_BYTES: u64 = 4 << 20;
const MAX_NESTED_INDEXES: usize = 4;
const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// An index has `manifests`; a manifest has the other two.
#[derive(Deserialize)]
struct Listing {
    #[serde(default)]
    manifests: Vec<Descriptor>,
    config: Option<Descriptor>,
    #[serde(default)]
    layers: Vec<Descriptor>,
}

#[derive(Deserialize)]
struct Descriptor {
    digest: String,
    platform: Option<Platform>,
}

#[derive(Debug, Deserialize)]
struct Platform {
    os: String,
    architecture: String,
}

/// The paths of an image's parts, as `docker save` lists them.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Parts {
    config: PathBuf,
    layers: Vec<PathBuf>,
}

#[derive(Debug, Deserialize)]
struct Description {
    #[serde(flatten)]
    platform: Platform,
    config: Option<Execution>,
    rootfs: RootFs,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Execution {
    entrypoint: Option<Vec<String>>,
    cmd: Option<Vec<String>>,
    env: Option<Vec<String>>,
    working_dir: Option<String>,
}

#[derive(Debug, Deserialize)]
struct RootFs {
    /// The digests of the layers, uncompressed.
    diff_ids: Vec<String>,
}

#[derive(Debug)]
pub struct Container {
    files: Tree,
    layers: Vec<PathBuf>,
    description: Description,
}

impl Container {
    /// `None` if the folder holds no image.
    pub fn find(folder: &Path) -> Result<Option<Self>> {
        let Ok(files) = Tree::at(folder) else { return Ok(None) };
        let parts = match read_json::<Vec<Parts>>(&files, Path::new("manifest.json")) {
            Ok(saved) if !saved.is_empty() => only(saved),
            _ if folder.join("oci-layout").exists() => follow_index(&files),
            _ => return Ok(None),
        };
        let Parts { config, layers } = parts.map_err(unusable)?;
        let description: Description = read_json(&files, &config).map_err(unusable)?;
        if !description.platform.is_ours() {
            let Platform { os, architecture } = description.platform;
            return Err(Error::OtherPlatform { os, architecture });
        }
        if layers.len() != description.rootfs.diff_ids.len() {
            return Err(unusable(io::Error::other("its manifest and its config differ in layers")));
        }
        Ok(Some(Self { files, layers, description }))
    }

    /// A handler takes the place of the image's `CMD`, as on Lambda.
    pub fn entry(&self, spec: &Spec<'_>) -> Result<Entry> {
        if !spec.packages.is_empty() {
            return Err(Error::Invalid("packages cannot be added to a container image".into()));
        }
        let Execution { entrypoint, cmd, env, working_dir } =
            self.description.config.clone().unwrap_or_default();
        let arguments = spec.handler.map(|handler| vec![handler.into()]).or(cmd);
        let command: Vec<_> = entrypoint.into_iter().chain(arguments).flatten().collect();
        if command.is_empty() {
            return Err(Error::Invalid("the image has neither an ENTRYPOINT nor a CMD".into()));
        }
        let mut environment = BTreeMap::from([("PATH".into(), DEFAULT_PATH.into())]);
        let variables = env.iter().flatten().filter_map(|variable| variable.split_once('='));
        environment.extend(variables.map(|(name, value)| (name.into(), value.into())));
        let working_directory = working_dir.filter(|path| !path.is_empty()).unwrap_or("/".into());
        Ok(Entry { command, working_directory, environment })
    }

    /// Stacks the layers in the new folder `scratch`, and writes that as a drive.
    pub fn build(&self, entry: &Entry, scratch: &Path, image: &Path) -> Result<()> {
        let mut root = Tree::create(scratch)?;
        for (path, digest) in self.layers.iter().zip(&self.description.rootfs.diff_ids) {
            let applied = self.apply(path, digest, &mut root);
            applied.map_err(|error| users_fault(format!("the layer {}", path.display()), error))?;
        }
        furnish(&mut root, entry).map_err(unusable)?;
        ext4::write(scratch, ROOT_LABEL, image)?;
        Ok(fs_err::remove_dir_all(scratch)?)
    }

    fn apply(&self, layer: &Path, digest: &str, root: &mut Tree) -> io::Result<()> {
        let source = archive::decompress(BufReader::new(self.files.open(layer)?))?;
        let mut layer = Hashed { source, hasher: Sha256::new() };
        // A whiteout hides only what lower layers hold.
        let mut own = HashSet::new();
        // Some tools leave the last padding out. A layer that is really cut short fails its digest.
        archive::read_tar(layer.by_ref().chain(&[0; 1024][..]), |path, node| {
            let (folder, name) = (path.parent().unwrap_or(path), path.file_name());
            match name.and_then(|name| name.as_bytes().strip_prefix(b".wh.")) {
                Some(b".wh..opq") => {
                    own.extend(folder.ancestors().map(Path::to_owned));
                    root.make_folders(folder).and_then(|()| hide_lower(root, folder, &own))
                }
                Some(b"" | b"." | b"..") => Err(io::Error::other("this whiteout names no file")),
                Some(hidden) => match folder.join(OsStr::from_bytes(hidden)) {
                    hidden if own.contains(&hidden) => Ok(()),
                    hidden => root.remove(&hidden),
                },
                None => {
                    own.extend(path.ancestors().map(Path::to_owned));
                    root.add(path, node)
                }
            }
        })?;
        io::copy(&mut layer.by_ref().take(MAX_JSON_BYTES), &mut io::sink())?;
        match format!("sha256:{:x}", layer.hasher.finalize()) == digest {
            true => Ok(()),
            false => Err(io::Error::other("it does not match its digest")),
        }
    }
}

impl Platform {
    fn is_ours(&self) -> bool {
        self.os == "linux" && self.architecture == "amd64"
    }
}

impl Descriptor {
    fn path(&self) -> PathBuf {
        Path::new("blobs").join(self.digest.replacen(':', "/", 1))
    }
}

fn unusable(error: io::Error) -> Error {
    users_fault("cannot use the image", error)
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
        let Listing { mut manifests, config, layers } = read_json(files, &path)?;
        if let Some(config) = config {
            let layers = layers.iter().map(Descriptor::path).collect();
            return Ok(Parts { config: config.path(), layers });
        }
        manifests.retain(|manifest| manifest.platform.as_ref().is_none_or(Platform::is_ours));
        // One image may be listed under several tags.
        manifests.dedup_by(|a, b| a.digest == b.digest);
        path = only(manifests)?.path();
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
    read().map_err(|error| io::Error::other(format!("{}: {error}", path.display())))
}

fn hide_lower(root: &Tree, folder: &Path, own: &HashSet<PathBuf>) -> io::Result<()> {
    root.list(folder)?.into_iter().try_for_each(|(path, is_folder)| match own.contains(&path) {
        true if is_folder => hide_lower(root, &path, own),
        true => Ok(()),
        false => root.remove(&path),
    })
}

/// Adds what a container engine would: mount points, and the files that describe the network.
fn furnish(root: &mut Tree, entry: &Entry) -> io::Result<()> {
    for folder in ["dev", "proc", "sys", "tmp", "run"] {
        root.add(Path::new(folder), Node::Folder { mode: 0o755 })?;
    }
    for (name, text) in [("etc/hosts", "127.0.0.1 localhost\n"), ("etc/resolv.conf", "")] {
        let (size, contents) = (text.len() as u64, &mut text.as_bytes());
        root.add(Path::new(name), Node::File { mode: 0o644, size, contents })?;
    }
    root.make_folders(&archive::confined(entry.working_directory.trim_start_matches('/').as_ref())?)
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
