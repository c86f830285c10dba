//! Resolves a path as if a directory were the root, which is also how a guest will.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, fstat, openat, openat2, readlinkat};
use rustix::io::{Errno, Result};

const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);
/// The kernel's own limit.
const MAX_LINKS: usize = 40;
/// Bounds the descriptors that one walk holds.
const MAX_DEPTH: usize = 256;

/// A handle that names what `path` leads to, and opens nothing.
pub fn resolve(root: &File, path: &Path) -> Result<OwnedFd> {
    match in_kernel(root, path) {
        // systemd refuses the call to every unit with `DynamicUser` or `RestrictSUIDSGID`.
        Err(Errno::NOSYS) => by_walking(root, path),
        result => result,
    }
}

fn in_kernel(root: &File, path: &Path) -> Result<OwnedFd> {
    let confined = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    loop {
        match openat2(root, Path::new(".").join(path), HANDLE, Mode::empty(), confined) {
            // Some rename on the host raced with a `..` in a link.
            Err(Errno::AGAIN) => {}
            result => return result,
        }
    }
}

/// The kernel is given one name at a time, and follows no link and no `..` itself.
fn by_walking(root: &File, path: &Path) -> Result<OwnedFd> {
    let mut ahead: Vec<_> = names_backwards(path.as_os_str().as_encoded_bytes()).collect();
    let mut passed: Vec<OwnedFd> = Vec::new();
    let mut links = 0;
    while let Some(name) = ahead.pop() {
        if name == b".." {
            passed.pop();
        } else if !matches!(&name[..], b"" | b".") {
            let dir = passed.last().map_or(root.as_fd(), AsFd::as_fd);
            let found = openat(dir, &name[..], HANDLE | OFlags::NOFOLLOW, Mode::empty())?;
            match FileType::from_raw_mode(fstat(&found)?.st_mode) {
                FileType::Symlink if links == MAX_LINKS => return Err(Errno::LOOP),
                FileType::Symlink => {
                    links += 1;
                    let target = readlinkat(&found, c"", Vec::new())?;
                    if target.as_bytes().starts_with(b"/") {
                        passed.clear();
                    }
                    ahead.extend(names_backwards(target.as_bytes()));
                }
                _ if passed.len() == MAX_DEPTH => return Err(Errno::NAMETOOLONG),
                FileType::Directory => passed.push(found),
                _ if ahead.is_empty() => return Ok(found),
                _ => return Err(Errno::NOTDIR),
            }
        }
    }
    passed.pop().map_or_else(|| openat(root, ".", HANDLE, Mode::empty()), Ok)
}

/// Empty names are kept, because a slash at the end asks for a directory.
fn names_backwards(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn paths() -> impl Strategy<Value = String> {
        let names = &["", ".", "..", "folder", "file", "link", "other", "outside"][..];
        prop::collection::vec(prop::sample::select(names), 1..4).prop_map(|names| names.join("/"))
    }

    fn inode(found: Result<OwnedFd>) -> Result<u64> {
        Ok(fstat(found?)?.st_ino)
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn walking_ends_where_the_kernel_does(
            targets in prop::collection::vec(paths(), 4),
            asked in prop::collection::vec(paths(), 50),
        ) {
            let scratch = tempfile::tempdir().unwrap();
            let tree = scratch.path().join("tree");
            fs::create_dir_all(tree.join("folder/folder")).unwrap();
            for file in ["file", "folder/file", "../outside"] {
                fs::write(tree.join(file), "").unwrap();
            }
            let links = ["link", "other", "folder/link", "folder/other"];
            for (link, target) in links.iter().zip(&targets) {
                symlink(if target.is_empty() { "/" } else { target }, tree.join(link)).unwrap();
            }
            let root = File::open(&tree).unwrap();
            for path in asked.iter().map(Path::new) {
                let expected = inode(in_kernel(&root, path));
                prop_assert_eq!(inode(by_walking(&root, path)), expected, "{:?}", path);
            }
        }
    }

    #[test]
    fn a_walk_holds_a_bounded_number_of_dirs() {
        let tree = tempfile::tempdir().unwrap();
        let deepest = "d/".repeat(MAX_DEPTH + 1);
        fs::create_dir_all(tree.path().join(&deepest)).unwrap();
        let root = File::open(&tree).unwrap();
        assert!(by_walking(&root, Path::new(&deepest[2..])).is_ok());
        assert_eq!(by_walking(&root, Path::new(&deepest)).err(), Some(Errno::NAMETOOLONG));
    }
}
