//! Builds what Lambda's API has ordered, after the call has been answered.
//!
//! The function's head holds the [`Update`] meanwhile, so every host of a fleet reports the same
//! state, and refuses a second one. It is a lease: if this daemon dies, the update counts as failed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_functions::update::{Change, apply};
use quickthaw_store::{Config, Draft, Head, LambdaFields, Name, Properties, Update};
use quickthaw_sys::{OrLog, random, unix_time};
use tempfile::{NamedTempFile, TempDir};

use crate::builds::Place;
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::telemetry::Capture;

const LEASE: Duration = Duration::from_secs(30);
const RENEWAL_PERIOD: Duration = Duration::from_secs(10);

/// What a function must still be when its update begins.
#[derive(Debug)]
pub enum Base {
    Nothing { tags: BTreeMap<String, String> },
    FailedCreation,
    Version(u64),
}

#[derive(Debug)]
pub struct Order {
    pub name: Name,
    pub base: Base,
    pub config: Config,
    pub lambda: LambdaFields,
    /// `None` keeps the function's own, here and for the layers.
    pub code: Option<NamedTempFile>,
    pub layers: Option<Vec<(Name, u64)>>,
    pub pins: bool,
}

impl Order {
    pub fn new(name: Name, base: Base, config: Config, lambda: LambdaFields) -> Self {
        Self { name, base, config, lambda, code: None, layers: None, pins: false }
    }

    fn check(&self, head: &Head<u64>) -> Outcome<()> {
        match self.base {
            Base::Nothing { .. } if head.exists() => {
                Err(Failure::conflict(format!("the function {} already exists", self.name)))
            }
            Base::Nothing { .. } => Ok(()),
            _ if !head.exists() => Err(quickthaw_store::Error::NotFound(self.name.clone()).into()),
            Base::FailedCreation => check_unchanged(head, &self.name, None),
            Base::Version(number) => check_unchanged(head, &self.name, Some(number)),
        }
    }
}

/// Terraform tries again if it finds "in progress" in the error.
pub fn check_unchanged(head: &Head<u64>, name: &Name, current: Option<u64>) -> Outcome<()> {
    if head.properties.running_update().is_some() || head.current() != current {
        return Err(Failure::conflict(format!("an update of {name} is in progress")));
    }
    Ok(())
}

fn expiry() -> u64 {
    (unix_time() + LEASE).as_secs()
}

/// Blocks until the head has the update.
pub fn start(daemon: &Arc<Daemon>, order: Order) -> Outcome<(Update, Properties)> {
    let place = daemon.builds.admit()?;
    // So that an order which is refused takes no number.
    order.check(&daemon.registry.head(&order.name, &|_| false)?)?;
    let draft = daemon.registry.begin(&order.name)?;
    let update = Update {
        id: u64::from_ne_bytes(random()),
        number: draft.number,
        creates: !matches!(order.base, Base::Version(_)),
        pins: order.pins,
        config: order.config.clone(),
        lambda: order.lambda.clone(),
        began_unix: unix_time().as_secs(),
        expires_unix: expiry(),
        failure: None,
    };
    let properties = daemon.edit(&order.name, |head| {
        order.check(head)?;
        if let Base::Nothing { tags } = &order.base {
            head.properties.tags = tags.clone();
        }
        head.properties.update = Some(update.clone());
        Ok(head.properties.clone())
    })?;
    let work = daemon.drain.work();
    let running = run(daemon.clone(), place, draft, order, update.clone());
    tokio::spawn(async move {
        running.await;
        drop(work);
    });
    Ok((update, properties))
}

async fn run(daemon: Arc<Daemon>, place: Place, draft: Draft, order: Order, update: Update) {
    let name = order.name.clone();
    let id = update.id;
    let building = async {
        let turn = daemon.builds.wait(place).await?;
        let built = daemon.blocking(move |daemon| {
            let _turn = turn;
            let capture = Capture::new(order.name.clone());
            build(daemon, draft, order, update, &capture)
                .map_err(|failure| capture.explain(failure))
        });
        built.await
    };
    let mut building = std::pin::pin!(building);
    let built = loop {
        match tokio::time::timeout(RENEWAL_PERIOD, &mut building).await {
            Ok(built) => break built,
            Err(_) => amend(&daemon, &name, id, |update| update.expires_unix = expiry()).await,
        }
    };
    if let Err(failure) = built {
        let cause = format!("{:.6000}", failure.to_string());
        tracing::warn!(function = name.as_str(), cause, "an update has failed");
        amend(&daemon, &name, id, move |update| update.failure = Some(cause.clone())).await;
    }
}

/// Changes the update `id`, unless it is over.
async fn amend(
    daemon: &Arc<Daemon>,
    name: &Name,
    id: u64,
    change: impl Fn(&mut Update) + Send + 'static,
) {
    let name = name.clone();
    let amended = daemon.blocking(move |daemon| {
        Ok(daemon.registry.edit(&name, &mut |head| {
            let own =
                head.properties.update.as_mut().filter(|it| it.id == id && it.failure.is_none());
            own.map(&change).is_some()
        })?)
    });
    amended.await.or_log("note the state of an update");
}

fn build(
    daemon: &Daemon,
    draft: Draft,
    order: Order,
    update: Update,
    capture: &Capture,
) -> Outcome<()> {
    let scratch = TempDir::new_in(&daemon.uploads)?;
    let fetch = |(name, number): &(Name, u64)| {
        let path = scratch.path().join(format!("{name}.{number}"));
        fs_err::write(&path, daemon.registry.layers().fetch(name, *number)?)?;
        Outcome::Ok(path)
    };
    let change = Change {
        name: order.name.clone(),
        update,
        code: order.code.as_ref().map(|file| file.path().to_owned()),
        layers: order.layers.map(|all| all.iter().map(fetch).collect()).transpose()?,
        vmm: daemon.settings.create_vmm,
        keep: daemon.settings.keep_versions,
    };
    let number = apply(&*daemon.registry, draft, change, scratch.path(), capture)?.number();
    tracing::info!(function = order.name.as_str(), version = number, "updated");
    daemon.pool.sweep();
    daemon.pool.start_spare(&daemon.pool.resolve(&order.name, Some(number))?);
    Ok(())
}
