//! A function's published versions, and every rule for changing them.

use std::path::Path;

use quickthaw_sys::stored;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::name::Name;

pub(crate) const FORMAT: u32 = 1;

/// What a head holds for each version: the number alone, or also where the version is.
pub trait Numbered {
    fn number(&self) -> u64;
}

impl Numbered for u64 {
    fn number(&self) -> u64 {
        *self
    }
}

/// The default has no versions, like the head of a function that was deleted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head<V> {
    format: u32,
    /// The highest number that [`Self::reserve`] has given out.
    #[serde(default, skip_serializing_if = "is_zero")]
    reserved: u64,
    /// The version that answers when none is asked for.
    current: Option<u64>,
    /// In the order in which they were published.
    versions: Vec<V>,
    #[serde(skip)]
    is_recovered: bool,
}

/// The numbers in a head that has a current version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Published {
    pub current: u64,
    /// In the order in which they were published.
    pub versions: Vec<u64>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

impl<V> Default for Head<V> {
    fn default() -> Self {
        Self {
            format: FORMAT,
            reserved: 0,
            current: None,
            versions: Vec::new(),
            is_recovered: false,
        }
    }
}

impl<V: Numbered> Head<V> {
    /// `path` names it in errors.
    pub fn parse(path: &Path, bytes: &[u8]) -> std::result::Result<Self, stored::Error>
    where
        V: DeserializeOwned,
    {
        stored::parse_json::<Self>(path, bytes, FORMAT)?.checked(path)
    }

    pub(crate) fn checked(self, path: &Path) -> std::result::Result<Self, stored::Error> {
        let numbers = self.numbers();
        let has_current = self.current.map_or(numbers.is_empty(), |n| numbers.contains(&n));
        let repeats = (1..numbers.len()).any(|index| numbers[..index].contains(&numbers[index]));
        if !has_current || repeats {
            return Err(stored::Error::damaged(path, "its versions contradict each other"));
        }
        Ok(self)
    }

    /// Stands in for a damaged head, with the versions that were found without it. Which of them
    /// was serving is unknown, so it is fit to be stored only after a publish or a withdrawal.
    pub fn recovered(mut versions: Vec<V>) -> Self {
        versions.sort_by_key(V::number);
        let reserved = versions.last().map_or(0, V::number);
        Self { reserved, versions, is_recovered: true, ..Self::default() }
    }

    /// What to tell whoever has mended the head.
    pub fn recovery_notice(&self) -> Option<String> {
        let notice = "the list of versions was damaged, and now has all that were found";
        self.is_recovered.then(|| format!("{notice}: {:?}", self.numbers()))
    }

    pub fn current(&self) -> Option<u64> {
        self.current
    }

    pub fn versions(&self) -> &[V] {
        &self.versions
    }

    pub fn numbers(&self) -> Vec<u64> {
        self.versions.iter().map(V::number).collect()
    }

    pub fn published(&self) -> Option<Published> {
        Some(Published { current: self.current?, versions: self.numbers() })
    }

    pub fn version(&self, number: u64) -> Option<&V> {
        self.versions.iter().find(|version| version.number() == number)
    }

    pub fn version_mut(&mut self, number: u64) -> Option<&mut V> {
        self.versions.iter_mut().find(|version| version.number() == number)
    }

    /// The version `wanted` of the function `name`, or else its current one.
    pub fn resolve(&self, name: &Name, wanted: Option<u64>) -> Result<&V> {
        let current = self.current.ok_or_else(|| Error::NotFound(name.clone()))?;
        let number = wanted.unwrap_or(current);
        self.version(number).ok_or_else(|| Error::NoSuchVersion(name.clone(), number))
    }

    /// A number that this head has never given out or held.
    pub fn reserve(&mut self) -> u64 {
        let highest = self.versions.iter().map(V::number).fold(self.reserved, u64::max);
        self.reserved = highest.saturating_add(1);
        self.reserved
    }

    /// Makes `version` current, and keeps `keep` earlier ones: the one that was serving, and the
    /// newest of the others. Repeating it changes nothing.
    pub fn publish(&mut self, version: V, keep: usize) {
        let number = version.number();
        if self.is_recovered {
            self.versions.retain(|found| found.number() != number);
        } else if self.version(number).is_some() {
            return;
        } else {
            self.trim(keep);
        }
        self.versions.push(version);
        self.current = Some(number);
    }

    fn trim(&mut self, keep: usize) {
        // Whoever rolled back has chosen that version, so it stays even if no other does.
        let is_rolled_back = self.versions.last().map(V::number) != self.current;
        let keep = keep.max(is_rolled_back.into());
        let others = self.numbers().into_iter().rev().filter(|&n| Some(n) != self.current);
        let kept: Vec<_> = self.current.into_iter().chain(others).take(keep).collect();
        self.versions.retain(|version| kept.contains(&version.number()));
    }

    pub fn make_current(&mut self, name: &Name, number: u64) -> Result<()> {
        self.current = Some(self.resolve(name, Some(number))?.number());
        Ok(())
    }

    /// Withdraws every version. Returns whether there was any.
    pub fn withdraw(&mut self) -> bool {
        self.current = None;
        let had_versions = !std::mem::take(&mut self.versions).is_empty();
        had_versions || self.is_recovered
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, bytes};

    use super::*;

    fn parse(text: &str) -> std::result::Result<Head<u64>, stored::Error> {
        Head::parse("head".as_ref(), text.as_bytes())
    }

    fn after_publishing_5(current: u64, keep: usize) -> Vec<u64> {
        let text = format!(r#"{{"format": 1, "current": {current}, "versions": [1, 2, 3, 4]}}"#);
        let mut head = parse(&text).unwrap();
        head.publish(5, keep);
        assert_eq!(head.current(), Some(5));
        head.numbers()
    }

    #[test]
    fn version_1_opens() {
        assert_whole("v1/head", Head::<u64>::parse("head".as_ref(), &bytes("v1/head")));
    }

    #[test]
    fn a_deploy_keeps_the_newest_versions() {
        assert_eq!(after_publishing_5(4, 3), [2, 3, 4, 5]);
        assert_eq!(after_publishing_5(4, 0), [5]);
    }

    #[test]
    fn a_deploy_after_a_rollback_keeps_the_version_that_was_serving() {
        assert_eq!(after_publishing_5(1, 3), [1, 3, 4, 5]);
        assert_eq!(after_publishing_5(2, 1), [2, 5]);
        assert_eq!(after_publishing_5(2, 0), [2, 5]);
    }

    #[test]
    fn a_head_that_contradicts_itself_is_damaged() {
        for fields in [
            r#""current": 3, "versions": [1, 2]"#,
            r#""current": 1, "versions": []"#,
            r#""versions": [1, 2]"#,
            r#""current": 1, "versions": [1, 1]"#,
        ] {
            assert!(parse(&format!(r#"{{"format": 1, {fields}}}"#)).unwrap_err().is_damage());
        }
        assert!(!parse(r#"{"format": 2}"#).unwrap_err().is_damage());
    }
}
