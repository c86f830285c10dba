//! The settings of `auto`, and the names that users write for them.

use std::str::FromStr;

use crate::strategies::settings::{Setting, Settings};
use crate::strategies::{ParseStrategyError, Strategy};

/// Which techniques `auto` may use. By default it may use all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AutoSettings {
    /// Zero regions are anonymous memory.
    pub regions: bool,
    /// Overrides the choice between a packed copy and reading in place.
    pub packed: Option<bool>,
    /// Pages come from compressed frames, where this disk and these cores make that pay.
    pub compressed: bool,
    /// Under KVM, pages get the size that costs least.
    pub weigh: bool,
    pub huge_folios: bool,
    pub huge_zeros: bool,
    pub private_huge: bool,
    /// Overrides the choice between the fastest start and the least private memory.
    pub share: Option<bool>,
    /// Page tables are filled ahead of the guest.
    pub populate: bool,
    /// With `populate`, the pages that every recorded run wrote are copied ahead too.
    pub copy_ahead: bool,
    /// KVM's own tables are filled too.
    pub pre_fault: bool,
    pub second_tier: bool,
    /// The kernel's readahead is replaced by a thread that follows the guest's misses. By default that
    /// is done unless the readahead is known to be small.
    pub follow: Option<bool>,
}

/// A setting's name, and how to read and write its field.
type Field = (&'static str, fn(&AutoSettings) -> Option<bool>, fn(&mut AutoSettings, bool));

const FIELDS: [Field; 13] = [
    ("regions", |it| Some(it.regions), |it, on| it.regions = on),
    ("packed", |it| it.packed, |it, on| it.packed = Some(on)),
    ("compressed", |it| Some(it.compressed), |it, on| it.compressed = on),
    ("weigh", |it| Some(it.weigh), |it, on| it.weigh = on),
    ("huge-folios", |it| Some(it.huge_folios), |it, on| it.huge_folios = on),
    ("huge-zeros", |it| Some(it.huge_zeros), |it, on| it.huge_zeros = on),
    ("private-huge", |it| Some(it.private_huge), |it, on| it.private_huge = on),
    ("share", |it| it.share, |it, on| it.share = Some(on)),
    ("populate", |it| Some(it.populate), |it, on| it.populate = on),
    ("copy-ahead", |it| Some(it.copy_ahead), |it, on| it.copy_ahead = on),
    ("pre-fault", |it| Some(it.pre_fault), |it, on| it.pre_fault = on),
    ("second-tier", |it| Some(it.second_tier), |it, on| it.second_tier = on),
    ("follow", |it| it.follow, |it, on| it.follow = Some(on)),
];

impl AutoSettings {
    pub const DEFAULT: Self = Self {
        regions: true,
        packed: None,
        compressed: true,
        weigh: true,
        huge_folios: true,
        huge_zeros: true,
        private_huge: true,
        share: None,
        populate: true,
        copy_ahead: true,
        pre_fault: true,
        second_tier: true,
        follow: None,
    };

    /// The same without all that takes more memory than a stock VMM does. The profile's own pages are
    /// still loaded, in place, and mapped ahead.
    #[must_use]
    pub fn frugal(self) -> Self {
        Self {
            packed: Some(false),
            compressed: false,
            weigh: false,
            huge_folios: false,
            huge_zeros: false,
            private_huge: false,
            copy_ahead: false,
            second_tier: false,
            follow: Some(false),
            ..self
        }
    }

    pub(super) fn known() -> Vec<Setting> {
        FIELDS.iter().map(|&(name, ..)| Setting::Switch(name)).collect()
    }
}

impl Default for AutoSettings {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl From<&Settings> for AutoSettings {
    fn from(written: &Settings) -> Self {
        let mut settings = Self::DEFAULT;
        for (name, _, set) in FIELDS {
            if let Some(is_on) = written.switch(Setting::Switch(name)) {
                set(&mut settings, is_on);
            }
        }
        settings
    }
}

impl From<AutoSettings> for Strategy {
    fn from(settings: AutoSettings) -> Self {
        let mut strategy = Self::default();
        for (name, get, _) in FIELDS {
            if let Some(is_on) = get(&settings)
                && Some(is_on) != get(&AutoSettings::DEFAULT)
            {
                strategy.settings.set_switch(Setting::Switch(name), is_on);
            }
        }
        strategy
    }
}

/// Reads `auto,packed=off`, or just `packed=off`.
impl FromStr for AutoSettings {
    type Err = ParseStrategyError;

    fn from_str(text: &str) -> Result<Self, ParseStrategyError> {
        let is_named = text.split(',').next() == Some("auto");
        let strategy: Strategy =
            if is_named { text.parse()? } else { format!("auto,{text}").parse()? };
        Ok(Self::from(&strategy.settings))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_sets_a_field_of_its_own_and_is_written_back() {
        for (name, ..) in FIELDS {
            let settings: AutoSettings = format!("{name}=off").parse().unwrap();
            assert_eq!(Strategy::from(settings).to_string(), format!("auto,{name}=off"));
        }
        let expected = AutoSettings { packed: Some(true), weigh: false, ..AutoSettings::DEFAULT };
        assert_eq!("auto,packed=on,weigh=off".parse::<AutoSettings>().unwrap(), expected);
        assert!("reap".parse::<AutoSettings>().is_err());
    }
}
