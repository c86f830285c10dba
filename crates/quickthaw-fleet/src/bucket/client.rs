//! The bucket's objects, under a type to which the fleet can add its own protocols.

use std::ops::Deref;
use std::sync::Arc;

use quickthaw_bucket::Traffic;
use quickthaw_pages::Result;
use quickthaw_pages::objects::Objects;

use crate::settings::Settings;

#[derive(Debug)]
pub struct Bucket {
    pub objects: Arc<dyn Objects>,
    pub traffic: Arc<Traffic>,
}

impl Bucket {
    pub fn open(settings: &Settings) -> Result<Self> {
        let traffic = Arc::<Traffic>::default();
        let objects = quickthaw_bucket::Bucket::open(&settings.location, traffic.clone())?;
        Ok(Self { objects: Arc::new(objects), traffic })
    }

    #[cfg(test)]
    pub fn in_memory(objects: Arc<quickthaw_bucket::InMemory>) -> Self {
        let objects = Arc::new(quickthaw_bucket::Bucket::in_memory(objects));
        Self { objects, traffic: Arc::default() }
    }
}

impl Deref for Bucket {
    type Target = dyn Objects;

    fn deref(&self) -> &Self::Target {
        &*self.objects
    }
}
