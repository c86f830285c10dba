//! The objects of published layers. No collection looks at them.

use std::ops::Range;

use quickthaw_pages::found;
use quickthaw_store::{Objects, Result};

use super::client::Bucket;
use crate::error::Error;

const LAYERS: &str = "layers";

impl Objects for Bucket {
    fn list(&self) -> Result<Vec<String>> {
        Ok(self
            .list_all(LAYERS)
            .map_err(Error::from)?
            .into_iter()
            .map(|entry| entry.name)
            .collect())
    }

    fn read(&self, key: &str, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        let timeout = self.time_for(range.end - range.start);
        let get = || found(self.get_once(&format!("{LAYERS}/{key}"), Some(range.clone()), timeout));
        Ok(self.retry(get).map_err(Error::from)?.map(|object| object.bytes))
    }

    fn create(&self, key: &str, contents: &[u8]) -> Result<bool> {
        self.check_conditional_writes().map_err(Error::from)?;
        Ok(self.swap(&format!("{LAYERS}/{key}"), contents, None).map_err(Error::from)?)
    }

    fn replace(&self, key: &str, contents: &[u8]) -> Result<()> {
        Ok(self.put(&format!("{LAYERS}/{key}"), contents).map_err(Error::from)?)
    }
}
