//! Takes a function's files back out of its drive, for a build that changes only some of them.

use std::io;
use std::path::{Path, PathBuf};

use ext4_view::Ext4;

use crate::Result;
use crate::archive::{Node, Tree};

#[derive(Clone, Copy, Debug)]
pub enum Part {
    /// With what npm has installed there.
    Code,
    /// All of them, laid over each other.
    Layers,
}

/// Copies `part` of a function's own `drive` into the new directory `target`.
pub fn extract(drive: &Path, part: Part, target: &Path) -> Result<()> {
    let files = Ext4::load_from_path(drive).map_err(io::Error::from)?;
    let top = match part {
        Part::Code => "/task",
        Part::Layers => "/opt",
    };
    Ok(copy(&files, top.as_ref(), &mut Tree::create(target)?)?)
}

fn copy(files: &Ext4, top: &Path, tree: &mut Tree) -> io::Result<()> {
    let mut dirs = vec![PathBuf::new()];
    while let Some(dir) = dirs.pop() {
        for entry in files.read_dir(top.join(&dir).as_path())? {
            let entry = entry?;
            if entry.file_name() == "." || entry.file_name() == ".." {
                continue;
            }
            let path = entry.path();
            let metadata = entry.metadata()?;
            let name = PathBuf::from(path.clone());
            let name = name.strip_prefix(top).map_err(io::Error::other)?;
            let mode = metadata.mode().into();
            if metadata.is_dir() {
                tree.add(name, Node::Directory { mode })?;
                dirs.push(name.to_owned());
            } else if metadata.is_symlink() {
                tree.add(name, Node::Symlink(files.read_link(&path)?.into()))?;
            } else {
                let contents = &mut files.open(&path)?;
                tree.add(name, Node::File { mode, size: metadata.len(), contents })?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn files_come_back_with_their_names_bytes_modes_and_links() {
        let scratch = tempfile::tempdir().unwrap();
        let [tree, drive, copy] = ["tree", "drive", "copy"].map(|name| scratch.path().join(name));
        let dir = tree.join("opt/a dir/ü");
        fs::create_dir_all(&dir).unwrap();
        let sparse = [vec![7; 5000], vec![0; 1 << 20], vec![9; 3], vec![0; 9000]].concat();
        fs::write(dir.join("tool"), &sparse).unwrap();
        fs::set_permissions(dir.join("tool"), fs::Permissions::from_mode(0o755)).unwrap();
        symlink("a dir/ü/tool", tree.join("opt/link")).unwrap();
        crate::ext4::write(&tree, "label", &drive).unwrap();

        extract(&drive, Part::Layers, &copy).unwrap();
        assert!(copy.join("link").is_symlink() && fs::read(copy.join("link")).unwrap() == sparse);
        assert_eq!(copy.join("link").metadata().unwrap().permissions().mode() & 0o777, 0o755);
    }
}
