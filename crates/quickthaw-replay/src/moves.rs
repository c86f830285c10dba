//! Where a recorded path is today, if the folder above it has moved.

use alloc::vec::Vec;

use crate::paths::{below, file_name, parent};

/// The working folder, the home folder and the profile's own folder. One that is unknown is empty.
pub type Places<'a> = [&'a [u8]; 3];

/// Old and new folders, the deepest first.
#[derive(Debug, Default)]
pub struct Moves<'a>(Vec<(&'a [u8], &'a [u8])>);

impl<'a> Moves<'a> {
    pub fn between(then: Places<'a>, now: Places<'a>) -> Self {
        let mut moves = Vec::new();
        for (mut old, mut new) in then.into_iter().zip(now) {
            if old == new || old.is_empty() || new.is_empty() {
                continue;
            }
            // From /a/tests to /b/tests, all of /a has probably moved.
            while file_name(old) == file_name(new) && !parent(old).is_empty() {
                (old, new) = (parent(old), parent(new));
            }
            let deeper =
                moves.iter().take_while(|(other, _): &&(&[u8], _)| other.len() >= old.len());
            let place = deeper.count();
            if !moves.contains(&(old, new)) {
                moves.insert(place, (old, new));
            }
        }
        Self(moves)
    }

    /// Tries each new place of `path`, and then the old one: the user may only have changed folders.
    /// `buffer` is scratch space.
    pub fn find<T>(
        &self,
        path: &[u8],
        buffer: &mut Vec<u8>,
        mut attempt: impl FnMut(&[u8]) -> Option<T>,
    ) -> Option<T> {
        let moved = self.0.iter().find_map(|(old, new)| {
            let rest = below(path, old)?;
            buffer.clear();
            buffer.extend_from_slice(new);
            buffer.extend_from_slice(rest);
            attempt(buffer)
        });
        moved.or_else(|| attempt(path))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::String;

    use super::*;

    fn tried(then: [&str; 3], now: [&str; 3], path: &str) -> Vec<String> {
        let mut tried = Vec::new();
        let moves = Moves::between(then.map(str::as_bytes), now.map(str::as_bytes));
        moves.find(path.as_bytes(), &mut Vec::new(), |path| {
            tried.push(String::from_utf8(path.into()).unwrap());
            None::<()>
        });
        tried
    }

    #[test]
    fn the_deepest_folder_is_tried_first_and_the_old_path_last() {
        let (then, now) = (["/h/a/tests", "/h", ""], ["/ci/b/tests", "/g", "/x"]);
        assert_eq!(tried(then, now, "/h/a/lib"), ["/ci/b/lib", "/g/a/lib", "/h/a/lib"]);
        assert_eq!(tried(then, now, "/ha"), ["/ha"]);
        assert_eq!(tried(["/", "", ""], now, "/usr"), ["/usr"]);
    }
}
