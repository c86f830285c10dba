//! The settings that follow a strategy's name.

use std::collections::BTreeMap;
use std::fmt;

/// A technique that can be switched, or a number that can be tuned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Setting {
    Switch(&'static str),
    Pages(&'static str),
}

impl Setting {
    const MAX_PAGES: u64 = 1 << 20;

    pub fn name(self) -> &'static str {
        let (Self::Switch(name) | Self::Pages(name)) = self;
        name
    }

    fn parse(self, text: &str) -> Result<u64, InvalidValue> {
        match (self, text) {
            (Self::Switch(_), "on") => Ok(1),
            (Self::Switch(_), "off") => Ok(0),
            (Self::Switch(name), _) => Err(InvalidValue::Switch { name, text: text.to_owned() }),
            (Self::Pages(name), _) => match text.parse() {
                Ok(pages @ ..=Self::MAX_PAGES) => Ok(pages),
                _ => Err(InvalidValue::Pages { name, text: text.to_owned() }),
            },
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidValue {
    #[error("{name} takes on or off, not {text:?}")]
    Switch { name: &'static str, text: String },
    #[error("{name} takes up to {} pages, not {text:?}", Setting::MAX_PAGES)]
    Pages { name: &'static str, text: String },
}

#[derive(Clone, Debug, Default)]
pub struct Settings(BTreeMap<Setting, u64>);

impl Settings {
    pub fn set(&mut self, setting: Setting, text: &str) -> Result<(), InvalidValue> {
        self.0.insert(setting, setting.parse(text)?);
        Ok(())
    }

    pub fn set_switch(&mut self, setting: Setting, is_on: bool) {
        self.0.insert(setting, is_on.into());
    }

    pub fn number(&self, setting: Setting) -> Option<u64> {
        self.0.get(&setting).copied()
    }

    pub fn switch(&self, setting: Setting) -> Option<bool> {
        self.number(setting).map(|value| value != 0)
    }

    /// For techniques that a strategy uses unless told otherwise.
    pub fn is_on(&self, setting: Setting) -> bool {
        self.switch(setting) != Some(false)
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(setting, &value)| match setting {
            Setting::Switch(name) => write!(f, ",{name}={}", if value == 0 { "off" } else { "on" }),
            Setting::Pages(name) => write!(f, ",{name}={value}"),
        })
    }
}
