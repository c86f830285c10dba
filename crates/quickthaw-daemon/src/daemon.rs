//! What all requests share, and the path of one invocation through it.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quickthaw_functions::pool::{Pool, Served};
use quickthaw_functions::{Phase, volume};
use quickthaw_store::{Head, Name, Qualifier, Registry};
use quickthaw_sys::{OrLog, create_private_dir, random};

use crate::access::Access;
use crate::anonymous::AnonymousLimits;
use crate::builds::Builds;
use crate::call::{Call, Callee, Completed, Record, end_line};
use crate::clones::Clones;
use crate::drain::Drain;
use crate::error::Result;
use crate::events::Events;
use crate::failure::{Failure, Outcome};
use crate::gate::{Gate, Need, Permit, Ticket};
use crate::settings::{Settings, seconds};
use crate::telemetry::{Capture, Measures, Telemetry};
use crate::upstream::Upstreams;
use crate::vms::Vms;

#[derive(Debug)]
pub struct Daemon {
    pub settings: Settings,
    pub access: Access,
    pub registry: Arc<dyn Registry>,
    pub pool: Arc<Pool>,
    pub gate: Arc<Gate>,
    pub events: Events,
    pub builds: Builds,
    pub vms: Vms,
    pub clones: Arc<Clones>,
    pub upstreams: Arc<Upstreams>,
    pub anonymous: Arc<AnonymousLimits>,
    pub measures: Measures,
    pub telemetry: Arc<Telemetry>,
    /// Where archives wait for their deploy.
    pub uploads: PathBuf,
    pub drain: Drain,
}

impl Daemon {
    /// `dir` is for the daemon's own files. The caller has locked it.
    pub fn open(
        registry: Arc<dyn Registry>,
        dir: &Path,
        settings: Settings,
        measures: Measures,
    ) -> Result<Self> {
        let uploads = dir.join("uploads");
        if uploads.exists() {
            fs_err::remove_dir_all(&uploads).or_log("remove unfinished uploads");
        }
        create_private_dir(&uploads)?;
        let telemetry = Arc::new(Telemetry::start(settings.otlp_endpoint.as_deref())?);
        let pool = Arc::new(Pool::new(registry.clone(), settings.limits(), telemetry.clone())?);
        Ok(Self {
            access: Access::new(registry.home().path(), &uploads, settings.client_timeout())?,
            gate: Gate::new(settings.concurrency.get(), settings.queue),
            events: Events::open(dir)?,
            builds: Builds::default(),
            vms: Vms::default(),
            clones: Clones::new(pool.clone()),
            upstreams: Arc::default(),
            anonymous: AnonymousLimits::new(settings.public_requests),
            drain: Drain::default(),
            settings,
            registry,
            pool,
            measures,
            telemetry,
            uploads,
        })
    }

    /// Runs `work` on a thread that may block. It goes on even if the client hangs up.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let daemon = self.clone();
        let busy = self.drain.work();
        let task = tokio::task::spawn_blocking(move || {
            let _busy = busy;
            work(&daemon)
        });
        task.await.map_err(Failure::internal)?
    }

    /// The function's head. If it lacks what `qualifier` names, it is the newest there is.
    pub fn head(&self, name: &Name, qualifier: &Qualifier) -> Outcome<Head<u64>> {
        Ok(self.registry.head(name, &|head| head.route(name, qualifier, 0.0).is_ok())?)
    }

    pub fn find(&self, name: &Name, qualifier: &Qualifier) -> Outcome<Callee> {
        self.find_in(&self.head(name, qualifier)?, name, qualifier)
    }

    pub fn find_in(&self, head: &Head<u64>, name: &Name, qualifier: &Qualifier) -> Outcome<Callee> {
        let lot = f64::from(u32::from_ne_bytes(random())) / (f64::from(u32::MAX) + 1.0);
        let wanted = match qualifier {
            // A deploy may remove the current version before it is open, and then its own will do.
            Qualifier::Latest => None,
            _ => Some(head.route(name, qualifier, lot)?),
        };
        let version = self.pool.resolve_in(head, name, wanted)?;
        match head.properties.limit(&version.manifest.config) {
            Some(0) => Err(self.throttle(name, "the function's reserved concurrency is 0")),
            limit => Ok(Callee { version, limit: limit.and_then(NonZeroU32::new) }),
        }
    }

    pub fn throttle(&self, function: &Name, message: &str) -> Failure {
        self.telemetry.metrics.count(function, "throttled");
        Failure::throttled(message)
    }

    /// Waits in the queue.
    pub async fn permit(&self, ticket: Ticket) -> Outcome<Permit> {
        let name = ticket.function.clone();
        let turn =
            self.gate.enter(ticket).ok_or_else(|| self.throttle(&name, "the queue is full"))?;
        let permit = tokio::time::timeout(seconds(self.settings.queue_seconds), turn).await;
        let permit = permit.ok().and_then(std::result::Result::ok);
        permit.ok_or_else(|| self.throttle(&name, "the request waited too long in the queue"))
    }

    pub async fn invoke(self: &Arc<Self>, call: Call) -> Outcome<Completed> {
        let permit = self.permit(call.ticket(Need::Both)).await?;
        self.blocking(move |daemon| daemon.run(&call, permit)).await
    }

    /// Blocks until the function has answered.
    pub fn run(&self, call: &Call, permit: Permit) -> Outcome<Completed> {
        let queued = Phase::since("queue", call.received);
        let capture = Capture::of(&call.version);
        let served = self.pool.invoke(&call.version, &call.request, &capture);
        drop(permit);
        let mut served = served.inspect_err(|_| {
            self.telemetry.metrics.count(call.version.name(), "not_started");
        })?;
        served.timing.phases.insert(0, queued);
        Ok(self.complete(call, served, capture))
    }

    pub fn complete(&self, call: &Call, served: Served, capture: Capture) -> Completed {
        let whole = Phase::since("invoke", call.received);
        let mut log = capture.into_log();
        // The function could not log this itself.
        if let Some(error) = served.answer.as_ref().err().filter(|error| error.fatal) {
            end_line(&mut log);
            log.push_str(&format!("{error}\n"));
        }
        self.telemetry.record(&Record { call, served: &served, whole, log: &log });
        Completed { served, log }
    }

    /// For `work` that may shut a paused server down. What that prints goes to its log.
    pub fn logging_output<T>(&self, name: &Name, work: impl FnOnce(&Capture) -> T) -> T {
        let capture = Capture::new(name.clone());
        let result = work(&capture);
        let log = capture.into_log();
        if !log.is_empty() {
            tracing::info!(function = name.as_str(), log, "printed while it was shut down");
            // A function that is deleted has no log of its own.
            self.pool
                .resolve(name, None)
                .iter()
                .for_each(|it| self.telemetry.logs.keep(it, "", &log));
        }
        result
    }

    pub fn delete(&self, name: &Name, with_volume: bool) -> Outcome<()> {
        self.logging_output(name, |capture| {
            volume::delete_function(&*self.registry, name, with_volume, capture)
        })?;
        self.pool.sweep();
        self.telemetry.logs.forget(name);
        if let Some(names) = self.registry.names().or_log("list the functions") {
            self.telemetry.metrics.retain(&names);
        }
        tracing::info!(function = name.as_str(), "deleted");
        Ok(())
    }

    /// Changes the newest head in one step, unless `change` refuses. A race repeats the call.
    pub fn edit<T>(
        &self,
        name: &Name,
        mut change: impl FnMut(&mut Head<u64>) -> Outcome<T>,
    ) -> Outcome<T> {
        let mut outcome = Err(Failure::internal("the change was never tried"));
        self.registry.edit(name, &mut |head| {
            outcome = change(head);
            outcome.is_ok()
        })?;
        outcome
    }

    pub fn close(&self) {
        self.vms.stop_all();
        self.pool.close();
        self.telemetry.flush();
    }
}
