//! A function's published versions, and every rule for changing them.

use std::path::Path;

use quickthaw_sys::stored;
use serde::de::DeserializeOwned;
use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize, Serializer};

use crate::config::Config;
use crate::error::{Error, Result};
use crate::name::Name;
use crate::properties::{Concurrency, MAX_PROPERTIES_BYTES, Properties, Qualifier};

/// Version 2 has [`Properties`]. A head without any is stored as version 1, which the first release
/// reads. That release would drop the properties, and with them the versions that they protect.
pub(crate) const FORMAT: u32 = 2;

/// Changes the properties of a head or removes versions, and returns whether to store that. It may
/// be called again, on a newer head.
pub type Edit<'a> = &'a mut dyn FnMut(&mut Head<u64>) -> bool;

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
#[derive(Clone, Debug, Deserialize)]
pub struct Head<V> {
    /// The highest number that [`Self::reserve`] has given out, or that has been removed.
    #[serde(default)]
    reserved: u64,
    /// The version that answers when none is asked for.
    current: Option<u64>,
    /// In the order in which they were published.
    versions: Vec<V>,
    #[serde(default)]
    pub properties: Properties,
    /// Tells an edit whose write seemed to fail that it has succeeded.
    #[serde(default)]
    last_edit: u64,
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

impl<V: Serialize> Serialize for Head<V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        let has_properties = self.properties != Properties::default();
        let mut fields = serializer.serialize_map(None)?;
        fields.serialize_entry("format", &if has_properties { FORMAT } else { 1 })?;
        if self.reserved > 0 {
            fields.serialize_entry("reserved", &self.reserved)?;
        }
        fields.serialize_entry("current", &self.current)?;
        fields.serialize_entry("versions", &self.versions)?;
        if has_properties {
            fields.serialize_entry("properties", &self.properties)?;
            fields.serialize_entry("last_edit", &self.last_edit)?;
        }
        fields.end()
    }
}

impl<V> Default for Head<V> {
    fn default() -> Self {
        Self {
            reserved: 0,
            current: None,
            versions: Vec::new(),
            properties: Properties::default(),
            last_edit: 0,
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
        let notice = "the list of versions was damaged, so any aliases, tags and URL settings are gone, \
            and it now has all that were found";
        let advice =
            "none counts as published, so give an alias to those that must outlast a deploy";
        self.is_recovered.then(|| format!("{notice}: {:?}; {advice}", self.numbers()))
    }

    pub fn current(&self) -> Option<u64> {
        self.current
    }

    /// A function exists before its first version, from when Lambda's API has created it.
    pub fn exists(&self) -> bool {
        self.current.is_some() || self.properties.update.is_some()
    }

    pub(crate) fn reserved(&self) -> u64 {
        self.reserved
    }

    /// The same head without where its versions are.
    pub fn outline(&self) -> Head<u64> {
        let Self { reserved, current, last_edit, is_recovered, .. } = *self;
        let properties = self.properties.clone();
        Head { reserved, current, versions: self.numbers(), properties, last_edit, is_recovered }
    }

    /// Returns whether the head has changed. `id` is random, and the same for each try of one edit.
    pub fn edit(&mut self, name: &Name, id: u64, change: Edit<'_>) -> Result<bool> {
        let mut edited = self.outline();
        if self.last_edit == id || !change(&mut edited) {
            return Ok(false);
        }
        let size = |properties| serde_json::to_vec_pretty(properties).map_or(0, |json| json.len());
        if size(&edited.properties) > MAX_PROPERTIES_BYTES.max(size(&self.properties)) {
            return Err(Error::TooManyProperties(name.clone()));
        }
        self.versions.retain(|version| edited.version(version.number()).is_some());
        self.reserved = edited.reserved;
        self.properties = edited.properties;
        self.last_edit = id;
        Ok(true)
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
        let number = wanted.or(self.current);
        let found = number.and_then(|number| self.version(number));
        found.ok_or_else(|| match (&self.properties.update, self.current.and(number)) {
            (Some(update), number) if number.is_none_or(|number| number == update.number) => {
                match (update.failure(), number) {
                    (None, _) => Error::Pending(name.clone()),
                    (Some(cause), None) => Error::NotCreated(name.clone(), cause.to_owned()),
                    (Some(_), Some(number)) => Error::NoSuchVersion(name.clone(), number),
                }
            }
            (_, Some(number)) => Error::NoSuchVersion(name.clone(), number),
            (_, None) => Error::NotFound(name.clone()),
        })
    }

    /// The number that `qualifier` stands for. A request draws `lot` from 0 to 1, and goes to an
    /// alias's other version if that is below its share.
    pub fn route(&self, name: &Name, qualifier: &Qualifier, lot: f64) -> Result<u64> {
        let wanted = match qualifier {
            Qualifier::Number(number) => Some(*number),
            Qualifier::Alias(alias) if self.exists() => {
                let unknown = || Error::NoSuchAlias(name.clone(), alias.clone());
                let alias = self.properties.aliases.get(alias).ok_or_else(unknown)?;
                let canary = alias.canary.filter(|&(_, share)| lot < share);
                canary.map(|(number, _)| number).or(alias.version)
            }
            _ => None,
        };
        self.resolve(name, wanted).map(V::number)
    }

    /// The same, but never an alias's other version.
    pub fn main_number(&self, name: &Name, qualifier: &Qualifier) -> Result<u64> {
        self.route(name, qualifier, 1.0)
    }

    /// A number that this head has never given out or held.
    pub fn reserve(&mut self) -> u64 {
        let highest = self.versions.iter().map(V::number).fold(self.reserved, u64::max);
        self.reserved = highest.saturating_add(1);
        self.reserved
    }

    /// Makes `version` current. Besides those that are protected, it keeps `keep` earlier ones: the one
    /// that was serving, and the newest of the others. Repeating it changes nothing.
    ///
    /// `update` names the [`crate::Update`] that has built it, which must still be the function's.
    pub fn publish(
        &mut self,
        version: V,
        config: &Config,
        keep: usize,
        update: Option<u64>,
    ) -> Result<()> {
        let number = version.number();
        if self.version(number).is_some() && !self.is_recovered {
            return Ok(());
        }
        let properties = &mut self.properties;
        if let Some(id) = update {
            let own = properties.update.take_if(|it| it.id == id && it.failure.is_none());
            let own = own.ok_or(Error::Overtaken)?;
            properties.pinned.extend(own.pins.then_some((number, None)));
        } else {
            properties.overtake_update();
            if config.concurrency.is_some() {
                properties.concurrency = Concurrency::AsDeployed;
            }
        }
        if self.is_recovered {
            self.versions.retain(|found| found.number() != number);
        } else {
            self.trim(keep);
        }
        self.versions.push(version);
        self.current = Some(number);
        Ok(())
    }

    fn trim(&mut self, keep: usize) {
        // Whoever rolled back has chosen that version, so it stays even if no other does.
        let is_rolled_back = self.versions.last().map(V::number) != self.current;
        let keep = keep.max(is_rolled_back.into());
        let properties = &self.properties;
        let is_other = |&number: &u64| Some(number) != self.current && !properties.protects(number);
        let others = self.numbers().into_iter().rev().filter(is_other);
        let kept: Vec<_> = self.current.into_iter().chain(others).take(keep).collect();
        let stays = |number| kept.contains(&number) || properties.protects(number);
        self.versions.retain(|version| stays(version.number()));
    }

    /// Removes a version that no alias uses. The current one only loses its pin.
    pub fn remove(&mut self, number: u64) {
        self.properties.pinned.remove(&number);
        if self.current != Some(number) {
            self.reserved = self.reserved.max(number);
            self.versions.retain(|version| version.number() != number);
        }
    }

    pub fn make_current(&mut self, name: &Name, number: u64) -> Result<()> {
        let number = self.resolve(name, Some(number))?.number();
        if self.current.replace(number) != Some(number) {
            self.properties.overtake_update();
        }
        Ok(())
    }

    /// Withdraws every version. Returns whether the function existed.
    pub fn withdraw(&mut self) -> bool {
        let existed = self.exists() || self.is_recovered;
        self.current = None;
        self.versions.clear();
        self.properties = Properties::default();
        existed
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
        head.publish(5, &Config::default(), keep, None).unwrap();
        assert_eq!(head.current(), Some(5));
        head.numbers()
    }

    #[test]
    fn version_1_opens() {
        assert_whole("v1/head", Head::<u64>::parse("head".as_ref(), &bytes("v1/head")));
    }

    /// Version 1 and 2 are pinned and aliased, 3 is current, and update 9 is building version 4.
    fn updating() -> (Name, Head<u64>) {
        let mut head = assert_whole("v2/head", Head::parse("head".as_ref(), &bytes("v2/head")));
        let update = head.properties.update.as_mut().unwrap();
        update.failure = None;
        update.expires_unix = u64::MAX;
        ("f".parse().unwrap(), head)
    }

    #[test]
    fn pinned_and_aliased_versions_outlast_every_deploy() {
        let (_, mut head) = updating();
        head.properties.pinned.clear();
        head.publish(4, &Config::default(), 0, Some(9)).unwrap();
        for number in 5..9 {
            head.publish(number, &Config::default(), 2, None).unwrap();
        }
        assert_eq!(head.numbers(), [1, 2, 4, 6, 7, 8]);
    }

    #[test]
    fn an_update_never_undoes_what_came_between() {
        let changes: [fn(&Name, &mut Head<u64>); 3] = [
            |_, head| head.publish(5, &Config::default(), 3, None).unwrap(),
            |name, head| head.make_current(name, 1).unwrap(),
            |_, head| assert!(head.withdraw()),
        ];
        for change in changes {
            let (name, mut head) = updating();
            change(&name, &mut head);
            let before = head.published();
            assert!(matches!(
                head.publish(4, &Config::default(), 3, Some(9)),
                Err(Error::Overtaken)
            ));
            assert_eq!(head.published(), before);
        }
    }

    #[test]
    fn an_alias_shares_its_requests_and_a_version_in_the_making_is_pending() {
        let (name, head) = updating();
        let route = |text, lot| head.route(&name, &Qualifier::parse(text), lot);
        assert_eq!([0.2, 0.3].map(|lot| route("live", lot).unwrap()), [2, 1]);
        assert!(matches!(route("4", 0.0), Err(Error::Pending(_))));
        assert!(matches!(route("other", 0.0), Err(Error::NoSuchAlias(..))));
    }

    #[test]
    fn an_edit_is_applied_once_and_within_the_limit() {
        let (name, mut head) = updating();
        let mut tag = |id, bytes| {
            let value = "x".repeat(bytes);
            head.edit(&name, id, &mut |head| {
                head.properties.tags.insert("k".into(), value.clone());
                true
            })
        };
        assert_eq!([tag(1, 1).unwrap(), tag(1, 1).unwrap()], [true, false]);
        assert!(matches!(tag(2, MAX_PROPERTIES_BYTES), Err(Error::TooManyProperties(_))));
    }

    #[test]
    fn only_a_head_with_properties_is_closed_to_the_first_release() {
        let (_, mut head) = updating();
        assert_eq!(serde_json::json!(head)["format"], 2);
        head.properties = Properties::default();
        assert_eq!(serde_json::json!(head)["format"], 1);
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
        assert!(!parse(r#"{"format": 3}"#).unwrap_err().is_damage());
    }
}
