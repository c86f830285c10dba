//! A function's published versions, and every rule for changing them.

mod encoding;
mod recovery;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

pub use self::recovery::Repaired;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::name::Name;
use crate::properties::{Concurrency, MAX_PROPERTIES_BYTES, Properties, Qualifier};

/// Version 2 added the [`Properties`]. Version 3 added the checksum, and what recovery needs.
const FORMAT: u32 = 3;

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
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head<V> {
    format: u32,
    /// Counts the writes.
    #[serde(default)]
    revision: u64,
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
    /// Whether anyone may call the function's URL, unless that has settings of its own. Only a deploy
    /// with `--public` turns this on. The first two formats leave it to the current version's flag.
    #[serde(default)]
    pub is_public: Option<bool>,
    #[serde(default)]
    needs_repair: bool,
    /// The versions that were found by a recovery. The deploy of one may still be about to publish it.
    #[serde(default)]
    adopted: BTreeSet<u64>,
}

/// What has built a version. Only a deploy states its settings: the others take them over from an
/// earlier version, and so must not undo what an operator has set since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Builder {
    Deploy,
    /// The [`crate::Update`] with this id.
    Update(u64),
    VmSnapshot,
}

/// The numbers in a head that has a current version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Published {
    pub current: u64,
    /// In the order in which they were published.
    pub versions: Vec<u64>,
}

impl<V> Default for Head<V> {
    fn default() -> Self {
        Self {
            format: FORMAT,
            revision: 0,
            reserved: 0,
            current: None,
            versions: Vec::new(),
            properties: Properties::default(),
            last_edit: 0,
            is_public: None,
            needs_repair: false,
            adopted: BTreeSet::new(),
        }
    }
}

impl<V: Numbered> Head<V> {
    pub fn current(&self) -> Option<u64> {
        self.current
    }

    /// A function exists before its first version, from when Lambda's API has created it.
    pub fn exists(&self) -> bool {
        self.current.is_some() || self.properties.update.is_some() || self.needs_repair
    }

    /// The head was lost, and no version has been made current since.
    pub fn is_lost(&self) -> bool {
        self.needs_repair && self.current.is_none()
    }

    pub(crate) fn reserved(&self) -> u64 {
        self.reserved
    }

    /// The same head without where its versions are.
    pub fn outline(&self) -> Head<u64> {
        Head {
            format: self.format,
            revision: self.revision,
            reserved: self.reserved,
            current: self.current,
            versions: self.numbers(),
            properties: self.properties.clone(),
            last_edit: self.last_edit,
            is_public: self.is_public,
            needs_repair: self.needs_repair,
            adopted: self.adopted.clone(),
        }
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
        self.is_public = edited.is_public;
        self.last_edit = id;
        Ok(true)
    }

    pub fn versions(&self) -> &[V] {
        &self.versions
    }

    pub fn numbers(&self) -> Vec<u64> {
        self.versions.iter().map(V::number).collect()
    }

    /// `None` if the function has no current version. A lost head cannot tell.
    pub fn published(&self, name: &Name) -> Result<Option<Published>> {
        self.check_not_lost(name)?;
        Ok(self.current.map(|current| Published { current, versions: self.numbers() }))
    }

    fn check_not_lost(&self, name: &Name) -> Result<()> {
        if self.is_lost() {
            return Err(Error::HeadLost(name.clone()));
        }
        Ok(())
    }

    pub fn version(&self, number: u64) -> Option<&V> {
        self.versions.iter().find(|version| version.number() == number)
    }

    pub fn version_mut(&mut self, number: u64) -> Option<&mut V> {
        self.versions.iter_mut().find(|version| version.number() == number)
    }

    /// The version `wanted` of the function `name`, or else its current one.
    pub fn resolve(&self, name: &Name, wanted: Option<u64>) -> Result<&V> {
        self.check_not_lost(name)?;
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
            Qualifier::Alias(alias) if self.exists() && !self.is_lost() => {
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
    /// An update must still be the function's.
    pub fn publish(
        &mut self,
        version: V,
        config: &Config,
        keep: usize,
        builder: Builder,
    ) -> Result<()> {
        let number = version.number();
        if self.version(number).is_some() && !self.adopted.contains(&number) {
            return Ok(());
        }
        let properties = &mut self.properties;
        if let Builder::Update(id) = builder {
            let own = properties.update.take_if(|it| it.id == id && it.failure.is_none());
            let own = own.ok_or(Error::Overtaken)?;
            properties.pinned.extend(own.pins.then_some((number, None)));
        } else {
            properties.overtake_update();
        }
        let is_deploy = builder == Builder::Deploy;
        let is_turned_off = properties.concurrency == Concurrency::Limit(0);
        if is_deploy && config.concurrency.is_some() && !is_turned_off {
            properties.concurrency = Concurrency::AsDeployed;
        }
        let may_open = is_deploy && !self.needs_repair;
        self.is_public = Some(config.public && (may_open || self.is_public == Some(true)));
        if !self.needs_repair {
            self.trim(keep);
        }
        if self.adopted.remove(&number) {
            self.properties.pinned.remove(&number);
            self.versions.retain(|adopted| adopted.number() != number);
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
        self.adopted.retain(|&number| stays(number));
    }

    /// Removes a version that no alias uses. The current one only loses its pin.
    pub fn remove(&mut self, number: u64) {
        self.properties.pinned.remove(&number);
        if self.current != Some(number) {
            self.reserved = self.reserved.max(number);
            self.versions.retain(|version| version.number() != number);
        }
    }

    /// `is_public` tells whether the version was deployed as public. A rollback may close the
    /// function's URL, and never opens it.
    pub fn make_current(
        &mut self,
        name: &Name,
        number: u64,
        is_public: impl FnOnce(&V) -> Result<bool>,
    ) -> Result<()> {
        // This is one way to give a lost head a current version, so it need not have one yet.
        let version = match self.version(number) {
            Some(version) => version,
            None => self.resolve(name, Some(number))?,
        };
        self.is_public = Some(is_public(version)? && self.is_public == Some(true));
        if self.current.replace(number) != Some(number) {
            self.properties.overtake_update();
        }
        Ok(())
    }

    /// Whether the URL for `qualifier` needs no secret. `None` leaves that to the current version's
    /// flag, as heads from earlier releases do until they are next stored.
    pub fn is_url_public(&self, qualifier: &Qualifier) -> Option<bool> {
        match self.properties.urls.get(&qualifier.key()) {
            Some(url) => Some(url.is_public),
            None if *qualifier == Qualifier::Latest && self.current.is_some() => self.is_public,
            None => Some(false),
        }
    }

    /// Removes a URL's settings, and closes it. They may have been all that overruled `--public`.
    pub fn remove_url(&mut self, qualifier: &Qualifier) {
        self.properties.urls.remove(&qualifier.key());
        if *qualifier == Qualifier::Latest {
            self.is_public = Some(false);
        }
    }

    /// Withdraws every version. Returns whether the function existed.
    pub fn withdraw(&mut self) -> bool {
        let Self { revision, reserved, last_edit, .. } = *self;
        let withdrawn = Self { revision, reserved, last_edit, ..Self::default() };
        std::mem::replace(self, withdrawn).exists()
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, bytes};

    use super::*;

    fn after_publishing_5(current: u64, keep: usize) -> Vec<u64> {
        let text = format!(r#"{{"format": 1, "current": {current}, "versions": [1, 2, 3, 4]}}"#);
        let mut head = Head::parse("head".as_ref(), text.as_bytes()).unwrap();
        head.publish(5, &Config::default(), keep, Builder::Deploy).unwrap();
        assert_eq!(head.current(), Some(5));
        head.numbers()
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
        head.publish(4, &Config::default(), 0, Builder::Update(9)).unwrap();
        for number in 5..9 {
            head.publish(number, &Config::default(), 2, Builder::Deploy).unwrap();
        }
        assert_eq!(head.numbers(), [1, 2, 4, 6, 7, 8]);
    }

    #[test]
    fn an_update_never_undoes_what_came_between() {
        let changes: [fn(&Name, &mut Head<u64>); 3] = [
            |_, head| head.publish(5, &Config::default(), 3, Builder::Deploy).unwrap(),
            |name, head| head.make_current(name, 1, |_| Ok(false)).unwrap(),
            |_, head| assert!(head.withdraw()),
        ];
        for change in changes {
            let (name, mut head) = updating();
            change(&name, &mut head);
            let before = head.published(&name).unwrap();
            assert!(matches!(
                head.publish(4, &Config::default(), 3, Builder::Update(9)),
                Err(Error::Overtaken)
            ));
            assert_eq!(head.published(&name).unwrap(), before);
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
    fn only_a_deploy_opens_a_closed_url() {
        let public = Config { public: true, ..Config::default() };
        let (name, mut head) = updating();
        let is_open = |head: &Head<u64>| head.is_url_public(&Qualifier::Latest).unwrap();
        head.remove_url(&Qualifier::Latest);
        head.publish(4, &public, 3, Builder::Update(9)).unwrap();
        assert!(!is_open(&head));
        head.publish(5, &public, 3, Builder::VmSnapshot).unwrap();
        assert!(!is_open(&head));
        head.make_current(&name, 4, |_| Ok(true)).unwrap();
        assert!(!is_open(&head));

        head.publish(6, &public, 3, Builder::Deploy).unwrap();
        head.publish(7, &public, 3, Builder::VmSnapshot).unwrap();
        head.make_current(&name, 6, |_| Ok(true)).unwrap();
        assert!(is_open(&head));
        head.make_current(&name, 1, |_| Ok(false)).unwrap();
        assert!(!is_open(&head));
    }

    #[test]
    fn only_a_deploy_replaces_a_limit_and_none_turns_a_function_on() {
        let config = Config { concurrency: 5.try_into().ok(), ..Config::default() };
        for (builder, before, after) in
            [(Builder::Deploy, 2, 5), (Builder::VmSnapshot, 2, 2), (Builder::Deploy, 0, 0)]
        {
            let (_, mut head) = updating();
            head.properties.concurrency = Concurrency::Limit(before);
            head.publish(5, &config, 3, builder).unwrap();
            assert_eq!(head.properties.limit(&config), Some(after));
        }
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
}
