//! Limits the heavy work: deploys, snapshots and recordings.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::failure::{Failure, Outcome};

const MAX_RUNNING: usize = 2;
const MAX_ADMITTED: usize = 16;

#[derive(Debug)]
pub struct Builds {
    admitted: Arc<Semaphore>,
    running: Arc<Semaphore>,
}

/// A place in the line for a build.
#[derive(Debug)]
pub struct Place(OwnedSemaphorePermit);

/// The right to build, until it is dropped.
#[derive(Debug)]
pub struct Turn {
    _held: [OwnedSemaphorePermit; 2],
}

impl Default for Builds {
    fn default() -> Self {
        Self {
            admitted: Arc::new(Semaphore::new(MAX_ADMITTED)),
            running: Arc::new(Semaphore::new(MAX_RUNNING)),
        }
    }
}

impl Builds {
    pub fn admit(&self) -> Outcome<Place> {
        let full = |_| Failure::throttled(format!("{MAX_ADMITTED} builds are under way already"));
        self.admitted.clone().try_acquire_owned().map(Place).map_err(full)
    }

    pub async fn wait(&self, Place(admitted): Place) -> Outcome<Turn> {
        let running = self.running.clone().acquire_owned().await.map_err(Failure::internal)?;
        Ok(Turn { _held: [admitted, running] })
    }
}
