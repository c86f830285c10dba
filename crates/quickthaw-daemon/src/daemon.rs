//! What all requests share, and the path of one invocation through it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use quickthaw_functions::Phase;
use quickthaw_functions::pool::{Pool, Served};
use quickthaw_store::Registry;
use quickthaw_sys::{OrLog, create_private_dir};

use crate::access::Access;
use crate::builds::Builds;
use crate::call::{Call, Completed, Record};
use crate::drain::Drain;
use crate::error::Result;
use crate::events::Events;
use crate::failure::{Failure, Outcome};
use crate::gate::{Gate, Permit, Ticket};
use crate::settings::{Settings, seconds};
use crate::telemetry::{Capture, Measures, Telemetry};
use crate::vms::Vms;

#[derive(Debug)]
pub struct Daemon {
    pub settings: Settings,
    pub access: Access,
    pub registry: Arc<dyn Registry>,
    pub pool: Pool,
    pub gate: Arc<Gate>,
    pub events: Events,
    pub builds: Builds,
    pub vms: Vms,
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
        Ok(Self {
            access: Access::new(registry.home().path())?,
            pool: Pool::new(registry.clone(), settings.limits(), telemetry.clone())?,
            gate: Gate::new(settings.concurrency.get(), settings.queue),
            events: Events::open(dir)?,
            builds: Builds::default(),
            vms: Vms::default(),
            drain: Drain::default(),
            settings,
            registry,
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

    /// Waits in the queue, and then runs the call.
    pub async fn invoke(self: &Arc<Self>, call: Call) -> Outcome<Completed> {
        let name = call.version.name();
        let limit = call.version.manifest.config.concurrency;
        let throttled = |message: &str| {
            self.telemetry.metrics.count(name, "throttled");
            Failure::throttled(message)
        };
        let turn = self.gate.enter(Ticket { function: name.clone(), limit, is_event: false });
        let turn = turn.ok_or_else(|| throttled("the queue is full"))?;
        let permit = tokio::time::timeout(seconds(self.settings.queue_seconds), turn).await;
        let permit = permit.ok().and_then(std::result::Result::ok);
        let permit = permit.ok_or_else(|| throttled("the request waited too long in the queue"))?;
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
            log.extend((!log.is_empty() && !log.ends_with('\n')).then_some('\n'));
            log.push_str(&format!("{error}\n"));
        }
        self.telemetry.record(&Record { call, served: &served, whole, log: &log });
        Completed { served, log }
    }

    pub fn close(&self) {
        self.vms.stop_all();
        self.pool.close();
        self.telemetry.flush();
    }
}
