//! One running guest of a function.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use quickthaw_restore::Thawed;
use quickthaw_store::{Manifest, StreamGuard};
use quickthaw_sys::{Observer, join};
use quickthaw_vm::process::Process;
use quickthaw_vm::{SnapshotFiles, Vm};

use crate::agent::{Agent, CONNECT_TIMEOUT, Findings, GuestError, Reply, init_timeout};
use crate::channel::Channel;
use crate::error::{Error, Result};
use crate::exchange::exchange;
use crate::learn::RecordedClone;
use crate::relay::{Dialer, Relay};
use crate::request::{Answer, FunctionError, Request};
use crate::timing::{Phase, Timing};

/// Zeroing free memory may take this much longer for each MiB.
const ZEROING_PER_MIB: Duration = Duration::from_millis(200);

#[derive(Debug)]
enum Running {
    Booted(Box<dyn Vm>),
    Restored(Box<Thawed>),
    /// Its first request is added to the profile.
    Recorded(Box<RecordedClone>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Ready,
    /// Between two events.
    Frozen,
    /// Its processes are stopped for a snapshot.
    Prepared,
    /// Its VM is stopped too.
    Stopped,
    Failed,
    /// It has been shut down.
    Ended,
}

/// Dropping it ends the guest. Its version must stay open until then.
#[derive(Debug)]
pub struct Instance {
    running: Running,
    agent: Agent,
    /// Of a server whose connections a thread of its own carries. The agent is then not used.
    dialer: Option<Arc<Dialer>>,
    /// That thread, which gives the agent's channel back.
    relay: Option<JoinHandle<Channel>>,
    state: State,
    manifest: Arc<Manifest>,
    /// Declared after the VM, which reads from it.
    pub(crate) stream: Option<Box<dyn StreamGuard>>,
}

impl Instance {
    fn new(running: Running, agent: Agent, manifest: Arc<Manifest>) -> Self {
        Self {
            running,
            agent,
            dialer: None,
            relay: None,
            state: State::Ready,
            manifest,
            stream: None,
        }
    }

    /// Waits for the agent of a VM that is booting. The function has not started yet.
    pub(crate) fn booted(
        mut vm: Box<dyn Vm>,
        manifest: Arc<Manifest>,
        timeout: Duration,
    ) -> Result<Self> {
        let mut agent = Agent::new(vm.connect(timeout)?)?;
        agent.await_boot(timeout).map_err(|error| error.with_console_of(vm.process()))?;
        Ok(Self::new(Running::Booted(vm), agent, manifest))
    }

    pub(crate) fn restored(mut thawed: Thawed, manifest: Arc<Manifest>) -> Result<Self> {
        let agent = Agent::resuming(thawed.restored.vm.connect(CONNECT_TIMEOUT)?)?;
        Ok(Self::new(Running::Restored(thawed.into()), agent, manifest))
    }

    pub(crate) fn recorded(mut recorded: RecordedClone, manifest: Arc<Manifest>) -> Result<Self> {
        let agent = Agent::resuming(recorded.session.vm().connect(CONNECT_TIMEOUT)?)?;
        Ok(Self::new(Running::Recorded(recorded.into()), agent, manifest))
    }

    /// Returns whether the runtime takes events before a snapshot.
    pub(crate) fn start_runtime(
        &mut self,
        will_snapshot: bool,
        observer: &dyn Observer,
    ) -> Result<bool> {
        let reply = self.agent.start(&self.manifest, will_snapshot, observer);
        self.check_start(reply)
    }

    /// Starts the function in a clone, if the snapshot was taken before that.
    pub(crate) fn finish_start(
        &mut self,
        timing: &mut Timing,
        observer: &dyn Observer,
    ) -> Result<()> {
        if self.manifest.starts_after_restore {
            let began = Instant::now();
            self.begin_request();
            let reply = self.agent.start_in_clone(&self.manifest, observer);
            self.check_start(reply)?;
            timing.push(Phase::since("start", began));
        }
        Ok(())
    }

    fn check_start<T>(&mut self, reply: Reply<T>) -> Result<T> {
        let port = self.manifest.config.port;
        self.check_reply(reply)?.map_err(|error| match port.filter(|_| error.is_timeout()) {
            Some(port) => {
                Error::function(format!("the server did not listen on port {port}"), error)
            }
            None => Error::function("the function failed to start", error),
        })
    }

    /// From now on a server takes connections at any time, and all that it prints goes to `output`.
    pub(crate) fn share(&mut self, output: impl Observer + Send + 'static) -> Result<()> {
        let (dialer, relay) = Relay::new()?;
        let mut channel = self.agent.channel.hand_over()?;
        let carry = move || {
            relay.run(&mut channel, &output);
            channel
        };
        self.relay = Some(std::thread::Builder::new().name("relay".into()).spawn(carry)?);
        self.dialer = Some(dialer.into());
        Ok(())
    }

    /// Undoes [`Self::share`], and breaks the connections that are left.
    fn unshare(&mut self) {
        if let Some((dialer, relay)) = self.dialer.take().zip(self.relay.take()) {
            dialer.close();
            self.agent.channel = join(relay);
        }
    }

    pub(crate) fn dialer(&self) -> Option<&Arc<Dialer>> {
        self.dialer.as_ref()
    }

    /// After an error the guest takes no more events.
    pub fn invoke(
        &mut self,
        request: &Request,
        timing: &mut Timing,
        observer: &dyn Observer,
    ) -> Result<Answer> {
        self.invoke_within(self.manifest.config.timeout(), request, timing, observer)
    }

    pub(crate) fn invoke_within(
        &mut self,
        timeout: Duration,
        request: &Request,
        timing: &mut Timing,
        observer: &dyn Observer,
    ) -> Result<Answer> {
        let began = Instant::now();
        let timeout = timeout + self.begin_request();
        let reply = match &self.dialer {
            Some(dialer) => Ok(exchange(dialer, request, timeout)),
            None => self.agent.invoke(&self.manifest, request, timeout, observer),
        };
        timing.push(Phase::since(Timing::EXECUTE, began));
        if let Some(phase) = self.prefetch_phase(timing) {
            timing.push(phase);
        }
        let answer = self.check_reply(reply);
        self.finish_recording();
        answer
    }

    /// Returns how much longer than its timeout the request may take.
    pub(crate) fn begin_request(&mut self) -> Duration {
        self.unfreeze();
        match &mut self.running {
            Running::Booted(_) => {}
            Running::Restored(thawed) => thawed.begin_request(),
            Running::Recorded(recorded) => return recorded.paging_time(),
        }
        Duration::ZERO
    }

    pub(crate) fn finish_recording(&mut self) {
        if let (Running::Recorded(recorded), State::Ready) = (&mut self.running, self.state) {
            recorded.finish_recording();
        }
    }

    /// Stops an idle guest until its next event, as Lambda does. Returns `false`, without waiting,
    /// while its extensions are still at work. A server runs on, and only its prefetching stops.
    pub(crate) fn freeze(&mut self, observer: &dyn Observer) -> bool {
        if self.state != State::Ready || self.dialer.is_some() {
            self.stop_prefetch();
            return true;
        }
        match self.agent.has_settled(observer) {
            Ok(false) => return false,
            Ok(true) => {
                self.process().set_frozen(true);
                self.state = State::Frozen;
            }
            Err(error) => {
                observer.warn(&error.to_string());
                self.process().kill();
                self.state = State::Failed;
            }
        }
        true
    }

    fn unfreeze(&mut self) {
        if self.state == State::Frozen {
            self.process().set_frozen(false);
            self.state = State::Ready;
        }
    }

    /// Whether [`Self::shut_down`] has anything to do.
    pub(crate) fn needs_shutdown(&self) -> bool {
        match self.manifest.config.is_server() {
            // One that has failed a request may still have something to save.
            true => {
                matches!(self.state, State::Ready | State::Failed) && self.process().is_running()
            }
            false => self.agent.has_extensions() && self.is_usable(),
        }
    }

    /// Tells a server or the extensions of the end, and lets them finish. The guest takes no more events.
    pub fn shut_down(&mut self, observer: &dyn Observer) {
        if self.needs_shutdown() {
            self.unfreeze();
            self.unshare();
            let ended = match self.manifest.config.is_server() {
                true => self.agent.stop_server(&self.manifest, observer),
                false => self.agent.shut_down(observer),
            };
            if let Err(error) = ended {
                observer.warn(&error.to_string());
            }
        }
        self.state = State::Ended;
    }

    /// The loader starts together with the VMM, and works beside all that follows.
    fn prefetch_phase(&self, timing: &Timing) -> Option<Phase> {
        let start = timing.phase("vmm")?.start;
        let arrivals = self.thawed()?.helpers.loader.as_ref()?.loaded();
        Some(Phase { name: "prefetch", start, end: arrivals.into_iter().map(|(_, at)| at).max()? })
    }

    /// Notes whether the guest can go on, and finds the cause if it cannot.
    fn check_reply<T>(&mut self, reply: Reply<T>) -> Result<std::result::Result<T, FunctionError>> {
        if matches!(&reply, Ok(Ok(_))) || matches!(&reply, Ok(Err(error)) if !error.fatal) {
            return Ok(reply?);
        }
        self.state = State::Failed;
        match (reply, self.stream.as_ref().and_then(|stream| stream.failure())) {
            (Err(error @ GuestError::FailedIdle(_)), _) => Err(error.into()),
            (_, Some(failure)) => Err(failure.into()),
            (reply, None) => Ok(reply.map_err(|error| error.with_console_of(self.process()))?),
        }
    }

    /// Stops prefetching, for a guest that is kept after an answer.
    pub fn stop_prefetch(&mut self) {
        if let Running::Restored(thawed) = &mut self.running {
            thawed.end_request();
        }
    }

    /// Has the guest read these files of its own into its memory.
    pub(crate) fn preload(&mut self, files: Vec<String>) -> Result<()> {
        Ok(self.agent.preload(files)?)
    }

    /// Stops the function's processes. Until [`Self::resume`], the guest takes no events.
    pub(crate) fn prepare_snapshot(&mut self, observer: &dyn Observer) -> Result<Findings> {
        observer.step("Zeroing free memory and taking the snapshot");
        self.unshare();
        let config = &self.manifest.config;
        let timeout = init_timeout(config) + ZEROING_PER_MIB * config.memory_mib;
        let reply = self.agent.prepare_snapshot(timeout, observer);
        let findings = self
            .check_reply(reply)?
            .map_err(|error| Error::function("the function failed before the snapshot", error))?;
        self.state = State::Prepared;
        Ok(findings)
    }

    /// Writes the snapshot of a guest that is prepared for it.
    pub(crate) fn snapshot(&mut self, files: &SnapshotFiles) -> Result<()> {
        self.state = State::Stopped;
        Ok(self.running.vm_mut().snapshot(files)?)
    }

    /// Lets a guest that was stopped for a snapshot go on, as a clone of that snapshot would.
    pub(crate) fn resume(&mut self) -> Result<()> {
        match self.state {
            State::Prepared => self.agent.resume()?,
            State::Stopped => {
                let vm = self.running.vm_mut();
                vm.resume()?;
                self.agent = Agent::resuming(vm.connect(CONNECT_TIMEOUT)?)?;
            }
            _ => return Ok(()),
        }
        self.state = State::Ready;
        Ok(())
    }

    /// Whether the guest can take another event, as far as is known without asking it.
    pub fn is_usable(&self) -> bool {
        matches!(self.state, State::Ready | State::Frozen)
            && self.process().is_running()
            && self.dialer.as_ref().is_none_or(|dialer| dialer.failure().is_none())
    }

    pub fn process(&self) -> &Process {
        match &self.running {
            Running::Booted(vm) => vm.process(),
            Running::Restored(thawed) => thawed.restored.vm.process(),
            Running::Recorded(recorded) => recorded.session.process(),
        }
    }

    pub fn thawed(&self) -> Option<&Thawed> {
        match &self.running {
            Running::Restored(thawed) => Some(thawed),
            Running::Booted(_) | Running::Recorded(_) => None,
        }
    }

    pub(crate) fn manifest(&self) -> &Manifest {
        &self.manifest
    }
}

impl Running {
    fn vm_mut(&mut self) -> &mut dyn Vm {
        match self {
            Self::Booted(vm) => &mut **vm,
            Self::Restored(thawed) => &mut *thawed.restored.vm,
            Self::Recorded(recorded) => recorded.session.vm(),
        }
    }
}
