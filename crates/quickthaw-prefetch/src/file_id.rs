//! How extents and requests name their file.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

/// A file's position in a profile's list of files. It indexes any list in that same order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct FileId(usize);

impl FileId {
    /// The first file of a list, or the only one.
    pub const FIRST: Self = Self(0);

    pub const fn new(index: usize) -> Self {
        Self(index)
    }

    pub const fn index(self) -> usize {
        self.0
    }

    /// Pairs each of `items` with the ID of its position.
    pub fn enumerate<T>(items: impl IntoIterator<Item = T>) -> impl Iterator<Item = (Self, T)> {
        (0..).map(Self).zip(items)
    }
}

impl<T> Index<FileId> for [T] {
    type Output = T;

    fn index(&self, file: FileId) -> &T {
        &self[file.0]
    }
}

impl<T> IndexMut<FileId> for [T] {
    fn index_mut(&mut self, file: FileId) -> &mut T {
        &mut self[file.0]
    }
}

impl<T> Index<FileId> for Vec<T> {
    type Output = T;

    fn index(&self, file: FileId) -> &T {
        &self[file.0]
    }
}

impl<T> IndexMut<FileId> for Vec<T> {
    fn index_mut(&mut self, file: FileId) -> &mut T {
        &mut self[file.0]
    }
}
