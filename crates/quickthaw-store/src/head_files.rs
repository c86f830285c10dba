//! The files that hold a function's head in the local store. `head/recovery.rs` has the rules.
//!
//! ```text
//! head.json                     the head, and all that a request reads
//! head-copy.json                its second copy
//! damaged-TIME-ID-head.json     what a recovery has set aside, for the operator
//! deleted                       the last head of a deleted function whose versions are still in use
//! ```

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use quickthaw_prefetch::seals::Seals;
use quickthaw_sys::{OrLog, random_hex, replace_file, stored, unix_time};

use crate::entries::entries;
use crate::error::Result;
use crate::head::Head;
use crate::manifest::Manifest;

const HEAD: &str = "head.json";
const COPY: &str = "head-copy.json";
const DELETED: &str = "deleted";

/// Only [`Self::read`] and [`Self::head_path`] may be called without the lock on all functions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HeadFiles<'a> {
    /// The function's directory.
    pub dir: &'a Path,
}

enum Content {
    Sound(Box<Head<u64>>),
    Damaged,
    Missing,
}

/// A head that is about to be changed.
pub(crate) struct Loaded {
    pub head: Head<u64>,
    source: Source,
}

#[derive(PartialEq, Eq)]
enum Source {
    /// The head and its copy are equal.
    Both,
    /// The copy is missing, damaged or in doubt.
    Head,
    /// The head is damaged, missing or older than its copy.
    Recovery,
    /// The function is new, or deleted.
    Nothing,
}

impl Loaded {
    /// Whether storing it unchanged would bring back a head or a copy. A lost head is not stored
    /// unasked, so that the operator can still put it back from a backup.
    pub fn needs_storing(&self) -> bool {
        matches!(self.source, Source::Head | Source::Recovery) && !self.head.is_lost()
    }

    pub fn is_on_disk(&self) -> bool {
        matches!(self.source, Source::Both | Source::Head)
    }
}

impl HeadFiles<'_> {
    pub fn head_path(self) -> PathBuf {
        self.dir.join(HEAD)
    }

    /// The default if the function does not exist.
    pub fn read(self) -> Result<Head<u64>> {
        match self.content(HEAD)? {
            Content::Sound(head) => Ok(*head),
            unsound => Ok(self.recover(&unsound)?.unwrap_or_default()),
        }
    }

    fn content(self, file: &str) -> Result<Content> {
        let path = self.dir.join(file);
        let parse = |bytes: Vec<u8>| Head::parse(&path, &bytes);
        match stored::read_document(&path).and_then(|bytes| bytes.map(parse).transpose()) {
            Ok(Some(head)) => Ok(Content::Sound(head.into())),
            Ok(None) => Ok(Content::Missing),
            Err(error) if error.is_damage() => Ok(Content::Damaged),
            Err(error) => Err(error.into()),
        }
    }

    /// `None` if there is no head because there is no function.
    fn recover(self, head: &Content) -> Result<Option<Head<u64>>> {
        let is_missing = matches!(head, Content::Missing);
        if is_missing && self.dir.join(DELETED).try_exists()? {
            return Ok(None);
        }
        let mut head = match self.content(COPY)? {
            Content::Sound(copy) => *copy,
            // The head is written before the first version's directory, and outlasts the last one.
            Content::Missing if is_missing && self.sealed_versions()?.is_empty() => {
                return Ok(None);
            }
            _ => Head::lost(),
        };
        if head.is_lost() {
            head.adopt(self.sealed_versions()?);
        }
        Ok(Some(head))
    }

    fn sealed_versions(self) -> io::Result<Vec<u64>> {
        let mut sealed = Vec::new();
        for number in entries::<u64>(self.dir)? {
            if Seals::exist_in(&self.dir.join(number.to_string()))? {
                sealed.push(number);
            }
        }
        Ok(sealed)
    }

    /// Like [`Self::read`], but the head is also compared with its copy.
    pub fn load(self) -> Result<Loaded> {
        let (head, source) = match (self.content(HEAD)?, self.content(COPY)?) {
            (Content::Sound(head), Content::Sound(copy)) if head.encode() == copy.encode() => {
                (*head, Source::Both)
            }
            (Content::Sound(head), Content::Sound(copy)) if head.is_older_than(&copy) => {
                (self.recover(&Content::Damaged)?.unwrap_or_else(Head::lost), Source::Recovery)
            }
            (Content::Sound(head), _) => (self.upgrade(*head)?, Source::Head),
            (unsound, _) => match self.recover(&unsound)? {
                Some(head) => (head, Source::Recovery),
                None => (Head::default(), Source::Nothing),
            },
        };
        Ok(Loaded { head, source })
    }

    /// Fills in what a head from an earlier release lacks.
    fn upgrade(self, mut head: Head<u64>) -> Result<Head<u64>> {
        if head.is_verified() {
            return Ok(head);
        }
        // Without a checksum, a number that has no directory may be another one with a wrong digit.
        let sealed = self.sealed_versions()?;
        if !head.versions().iter().all(|number| sealed.contains(number)) {
            head.adopt(sealed);
        }
        if let Some(current) = head.current() {
            head.is_public = Some(match Manifest::load(&self.dir.join(current.to_string())) {
                Err(error) if error.is_damage() => false,
                manifest => manifest?.config.public,
            });
        }
        Ok(head)
    }

    /// Replaces the head that was `loaded` with `new`.
    pub fn store(self, loaded: &Loaded, mut new: Head<u64>) -> Result<()> {
        match loaded.source {
            Source::Both | Source::Head => {}
            Source::Recovery => self.restore(&loaded.head)?,
            Source::Nothing => {
                self.remove_copy()?;
                self.write(HEAD, &loaded.head)?;
            }
        }
        // If this stayed, the loss of a later head would be taken for a delete.
        self.remove(DELETED)?;
        new.advance_revision();
        self.write(COPY, &loaded.head.in_doubt())?;
        self.write(HEAD, &new)?;
        // The change has happened. The next collection tries this again.
        self.write(COPY, &new).or_log("write the second copy of a head");
        Ok(())
    }

    /// Sets aside what is damaged, and writes the `recovered` head. Until then, the copy may be all
    /// there is, and must not be put in doubt.
    fn restore(self, recovered: &Head<u64>) -> Result<()> {
        tracing::warn!(head = %self.head_path().display(), "replacing a damaged or missing head");
        let prefix = format!("damaged-{}-{}", unix_time().as_secs(), random_hex::<4>());
        self.rename(HEAD, &format!("{prefix}-{HEAD}"))?;
        self.write(HEAD, recovered)?;
        if matches!(self.content(COPY)?, Content::Damaged) {
            self.rename(COPY, &format!("{prefix}-{COPY}"))?;
        }
        Ok(())
    }

    /// Withdraws every version by a rename, which needs neither a free block nor a free inode.
    pub fn mark_deleted(self) -> io::Result<()> {
        if !self.rename(HEAD, DELETED)? && !self.rename(COPY, DELETED)? {
            fs_err::File::create(self.dir.join(DELETED))?;
        }
        fs_err::File::open(self.dir)?.sync_all()
    }

    /// For a function that does not exist. A copy that outlasted the other files would bring it back.
    pub fn remove_copy(self) -> io::Result<()> {
        self.remove(COPY)
    }

    fn write(self, file: &str, head: &Head<u64>) -> io::Result<()> {
        replace_file(&self.dir.join(file), |file| file.write_all(&head.encode()))
    }

    /// Returns whether there was such a file.
    fn rename(self, from: &str, to: &str) -> io::Result<bool> {
        match fs_err::rename(self.dir.join(from), self.dir.join(to)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            renamed => renamed.map(|()| true),
        }
    }

    fn remove(self, file: &str) -> io::Result<()> {
        match fs_err::remove_file(self.dir.join(file)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}
