//! `quickthaw snapshot serve-uffd`.

use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use quickthaw_snapshot::{FaultMode, Names, Served, finish_recordings};
use quickthaw_sys::{OrLog, raise_descriptor_limit};
use quickthaw_vm::uffd::refuse_handshake;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::files::NameOrFiles;
use crate::output;

const MAX_VMS: usize = 1024;

type Server =
    dyn Fn(&UnixStream, FaultMode) -> Result<Served, quickthaw_snapshot::Error> + Send + Sync;

/// Serve guest memory to any number of Firecrackers that use the Uffd back end
///
/// Prints a line of JSON for each VM that ends. The VMs are killed if this process ends first.
#[derive(Debug, clap::Args)]
pub struct ServeUffd {
    #[command(flatten)]
    snapshot: NameOrFiles,
    /// Serve a name even if this CPU lacks something of the one that it was saved on
    #[arg(long, requires = "name")]
    any_cpu: bool,
    /// Where to listen: the load call's backend_path
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
    /// Do not prefetch, and merge each VM's first faults into the profile
    #[arg(long, group = "watching")]
    record: bool,
    /// Record a VM when there is no profile or it has drifted, and prefetch for the others
    #[arg(long, group = "watching")]
    learn: bool,
    /// How long each VM is recorded or watched
    #[arg(long, default_value_t = 10, requires = "watching")]
    seconds: u32,
}

impl ServeUffd {
    pub fn run(self) -> anyhow::Result<()> {
        let snapshot: Arc<Server> = match &self.snapshot.name {
            Some(name) => {
                let named = Names::open()?.on_any_cpu(self.any_cpu).to_serve(name)?;
                Arc::new(move |connection, mode| named.serve_faults(connection, mode))
            }
            None => {
                let snapshot = self.snapshot.files().open()?;
                Arc::new(move |connection, mode| snapshot.serve_faults(connection, mode))
            }
        };
        let time = Duration::from_secs(self.seconds.into());
        let mode = match (self.record, self.learn) {
            (true, _) => FaultMode::Record(time),
            (_, true) => FaultMode::Learn(time),
            _ => FaultMode::Prefetch,
        };
        raise_descriptor_limit();
        let mut signals = Signals::new([SIGINT, SIGTERM])?;
        let listener = listen(&self.socket)
            .with_context(|| format!("cannot listen on {}", self.socket.display()))?;
        output::note(format_args!("Listening on {}", self.socket.display()));
        std::thread::Builder::new().spawn(move || accept(&listener, &snapshot, mode))?;
        signals.forever().next();
        let removed = fs_err::remove_file(&self.socket);
        finish_recordings();
        Ok(removed?)
    }
}

/// Each VM that connects is served or killed. Left waiting, its guest would be frozen for ever.
fn accept(listener: &UnixListener, snapshot: &Arc<Server>, mode: FaultMode) {
    // Closing this at `RLIMIT_NOFILE` lets one more connection in, so that its VM can be refused.
    let mut spare = listener.try_clone().ok();
    for connection in listener.incoming() {
        let connection = match connection {
            Ok(connection) => Arc::new(connection),
            Err(error) => {
                if spare.take().is_none() {
                    output::warning(format_args!("cannot accept a VM: {error}"));
                    std::thread::sleep(Duration::from_millis(100));
                }
                continue;
            }
        };
        spare = spare.or_else(|| listener.try_clone().ok());
        // Each VM's thread holds one reference, and this loop holds one.
        let started = if Arc::strong_count(snapshot) > MAX_VMS {
            Err(std::io::Error::other(format!("{MAX_VMS} VMs are being served already")))
        } else {
            let (snapshot, connection) = (snapshot.clone(), connection.clone());
            std::thread::Builder::new().spawn(move || serve(&*snapshot, &connection, mode))
        };
        if let Err(error) = started {
            output::warning(format_args!("cannot serve a VM, so it is killed: {error}"));
            refuse_handshake(&connection);
        }
    }
}

/// Replaces a socket that a killed handler left, and nothing else.
fn listen(path: &Path) -> std::io::Result<UnixListener> {
    let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    // A datagram socket can tell a live listener from a dead one without connecting to it.
    let probe = UnixDatagram::unbound()?.connect(path);
    if is_socket && probe.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    // Whoever can connect can read the guest's memory.
    let usual = rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o177));
    let listener = UnixListener::bind(path);
    rustix::process::umask(usual);
    listener
}

fn serve(snapshot: &Server, connection: &UnixStream, mode: FaultMode) {
    match snapshot(connection, mode) {
        Ok(served) => {
            served.warnings.iter().for_each(output::warning);
            let line = serde_json::to_string(&served).map_err(std::io::Error::from);
            line.and_then(output::line).or_log("report on a VM");
        }
        Err(error) => _ = crate::report::failure(&error.into()),
    }
}
