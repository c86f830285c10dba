//! The layers that Lambda's API has published. A build copies what it needs of them.
//!
//! Each version is one object, `NAME.NUMBER`: a line of JSON, and then the zip. A deletion leaves a
//! line that says so, and the number is not given out again.

use std::collections::BTreeMap;
use std::ops::Range;

use quickthaw_sys::stored;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::lambda::Zip;
use crate::name::Name;

const FORMAT: u32 = 1;
const MAX_HEADER_BYTES: u64 = 16 << 10;
const PIECE_BYTES: u64 = 8 << 20;

/// Named byte strings, each of which appears and changes in one step.
pub trait Objects {
    fn list(&self) -> Result<Vec<String>>;

    /// As much of `range` as the object has. `None` if it does not exist.
    fn read(&self, key: &str, range: Range<u64>) -> Result<Option<Vec<u8>>>;

    /// `false` if it exists, which an earlier try of this very call may have caused.
    fn create(&self, key: &str, contents: &[u8]) -> Result<bool>;

    fn replace(&self, key: &str, contents: &[u8]) -> Result<()>;
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layer {
    pub zip: Zip,
    pub created_unix: u64,
    pub description: String,
    pub license: Option<String>,
    pub runtimes: Vec<String>,
    pub architectures: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Header {
    format: u32,
    /// `None` once it is deleted.
    layer: Option<Layer>,
}

pub struct Layers<'a>(pub &'a dyn Objects);

fn key(name: &Name, number: u64) -> String {
    format!("{name}.{number}")
}

fn header(layer: Option<&Layer>) -> Vec<u8> {
    let header = Header { format: FORMAT, layer: layer.cloned() };
    let mut line = serde_json::to_vec(&header).expect("it has no map");
    line.push(b'\n');
    line
}

impl Layers<'_> {
    /// The numbers that each layer has had, in ascending order. Deleted ones are among them.
    pub fn numbers(&self) -> Result<BTreeMap<Name, Vec<u64>>> {
        let mut numbers = BTreeMap::<Name, Vec<u64>>::new();
        for key in self.0.list()? {
            let (name, number) = key.split_once('.').unwrap_or_default();
            if let (Ok(name), Ok(number)) = (name.parse(), number.parse()) {
                numbers.entry(name).or_default().push(number);
            }
        }
        numbers.values_mut().for_each(|numbers| numbers.sort_unstable());
        Ok(numbers)
    }

    /// Returns the new version's number.
    pub fn publish(&self, name: &Name, layer: &Layer, zip: &[u8]) -> Result<u64> {
        let contents = [&header(Some(layer)), zip].concat();
        let mut number = self.numbers()?.get(name).and_then(|all| all.last().copied()).unwrap_or(0);
        loop {
            number += 1;
            if self.0.create(&key(name, number), &contents)?
                || self.find(name, number)?.as_ref() == Some(layer)
            {
                return Ok(number);
            }
        }
    }

    pub fn find(&self, name: &Name, number: u64) -> Result<Option<Layer>> {
        Ok(self.open(&key(name, number))?.map(|(layer, _)| layer))
    }

    /// The zip, checked against its digest.
    pub fn fetch(&self, name: &Name, number: u64) -> Result<Vec<u8>> {
        let key = key(name, number);
        let gone = || Error::NoSuchLayer(name.clone(), number);
        let (layer, start) = self.open(&key)?.ok_or_else(gone)?;
        let mut zip = Vec::new();
        while (zip.len() as u64) < layer.zip.bytes {
            let offset = start + zip.len() as u64;
            match self.0.read(&key, offset..offset + PIECE_BYTES)?.ok_or_else(gone)? {
                piece if piece.is_empty() => break,
                piece => zip.extend(piece),
            }
        }
        if Zip::of(&zip) != layer.zip {
            return Err(Error::DamagedLayer(name.clone(), number));
        }
        Ok(zip)
    }

    pub fn delete(&self, name: &Name, number: u64) -> Result<()> {
        let key = key(name, number);
        match self.0.read(&key, 0..1)? {
            Some(_) => self.0.replace(&key, &header(None)),
            None => Ok(()),
        }
    }

    /// The layer, and where its zip starts.
    fn open(&self, key: &str) -> Result<Option<(Layer, u64)>> {
        let Some(start) = self.0.read(key, 0..MAX_HEADER_BYTES)? else { return Ok(None) };
        let line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let header: Header = stored::parse_json(format!("layers/{key}").as_ref(), line, FORMAT)?;
        Ok(header.layer.map(|layer| (layer, line.len() as u64 + 1)))
    }
}

impl std::fmt::Debug for Layers<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Layers")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Home, Local, Registry};

    fn publish(layers: &Layers<'_>, name: &Name, zip: &[u8]) -> u64 {
        layers.publish(name, &Layer { zip: Zip::of(zip), ..Layer::default() }, zip).unwrap()
    }

    #[test]
    fn racing_versions_get_numbers_of_their_own_and_none_is_used_twice() {
        let home = tempfile::tempdir().unwrap();
        let local = &Local::new(Home::new(home.path()));
        let name = &"tools".parse().unwrap();
        std::thread::scope(|scope| {
            for mark in 0..8 {
                scope.spawn(move || {
                    let number = publish(&local.layers(), name, &[mark; 100]);
                    assert_eq!(local.layers().fetch(name, number).unwrap(), [mark; 100]);
                });
            }
        });
        let layers = local.layers();
        layers.delete(name, 8).unwrap();
        assert!(matches!(layers.fetch(name, 8), Err(Error::NoSuchLayer(..))));
        assert_eq!(publish(&layers, name, b"next"), 9);
    }

    #[test]
    fn version_1_opens_and_a_damaged_zip_does_not() {
        let home = tempfile::tempdir().unwrap();
        let local = Local::new(Home::new(home.path()));
        let name = "tools".parse().unwrap();
        let stored = quickthaw_formats::bytes("v1/layer");
        for (number, contents) in [(1, &stored[..]), (2, &stored[..stored.len() - 1])] {
            assert!(local.create(&key(&name, number), contents).unwrap());
        }
        quickthaw_formats::assert_whole("v1/layer", local.layers().find(&name, 1));
        assert_eq!(local.layers().fetch(&name, 1).unwrap(), b"PK\n");
        assert!(matches!(local.layers().fetch(&name, 2), Err(Error::DamagedLayer(..))));
    }
}
