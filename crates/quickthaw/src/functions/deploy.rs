//! `quickthaw deploy`.

use std::num::{NonZeroU16, NonZeroU32};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, RangedI64ValueParser, TypedValueParser};
use quickthaw_functions::deploy::{Deployment, deploy};
use quickthaw_functions::inspect::details;
use quickthaw_store::{Config, DEFAULT_KEEP, Name, Summary};
use quickthaw_sys::Observer;
use quickthaw_vm::choice::VmmChoice;
use quickthaw_vm::network::{Destination, Network};

use super::remote::Remote;
use crate::output::{self, megabytes};
use crate::progress::Progress;

/// Build a function, snapshot it warm, and publish it as a new version
#[derive(Debug, clap::Args)]
pub struct Deploy {
    /// The function's name: letters, digits, '-' and '_'
    name: Name,
    /// A folder with a Python or Node.js handler or a `bootstrap`; a zip or tar of one;
    /// or a container image, as an OCI layout or from `docker save`
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Lambda's name for the runtime, such as python3.12, nodejs22.x or provided.al2023 [default:
    /// told from the files]
    #[arg(long)]
    runtime: Option<String>,
    /// The function to call, as module.function [default: app.handler, or another that the files
    /// have, or an image's CMD]
    #[arg(long)]
    handler: Option<String>,
    /// A folder or zip to unpack under /opt; may be repeated, and later ones win
    #[arg(long = "layer", value_name = "DIR|ZIP")]
    layers: Vec<PathBuf>,
    /// The function is an ordinary HTTP server, which listens on this port
    #[arg(long, value_name = "N")]
    port: Option<NonZeroU16>,
    /// What starts the server, for a shell [default: its `bootstrap`, Procfile or `npm start`, or
    /// an image's own command]
    #[arg(long, value_name = "TEXT", requires = "port")]
    command: Option<String>,
    /// Keep what the server writes to this folder, on a disk that lasts; may be repeated
    #[arg(long = "volume", value_name = "PATH", requires = "port")]
    volumes: Vec<String>,
    /// The size of that disk, which can grow and never shrinks [default: 1024]
    #[arg(long, value_name = "MIB", requires = "port", value_parser = within(Config::VOLUME_MIB))]
    volume_size: Option<u32>,
    /// Let the server write to this folder, and lose that when its guest ends; may be repeated
    #[arg(long, value_name = "PATH", requires = "port")]
    scratch: Vec<String>,
    /// How long the server may take to end after SIGTERM, up to 120 [default: 10]
    #[arg(long, value_name = "SECONDS", requires = "port", value_parser = within(Config::STOP_SECONDS))]
    stop_timeout: Option<u32>,
    /// The most requests that one guest of a server has at once, up to 1024 [default: 64]
    #[arg(long, value_name = "N", requires = "port")]
    requests_per_guest: Option<NonZeroU16>,
    /// Let anyone call the function's URL, without the daemon's secret
    #[arg(long)]
    public: bool,
    /// A sample event, to record with and to warm the snapshot up, which then holds its effects;
    /// may be repeated. For a server it is a request, such as {"path": "/"}
    #[arg(long = "event", value_name = "FILE")]
    events: Vec<PathBuf>,
    /// Run the sample events only in clones that are thrown away
    #[arg(long)]
    no_warm_up: bool,
    /// Snapshot the function after its start and its samples even if all clones then draw the same
    /// random values, keys included
    #[arg(long)]
    share_generators: bool,
    /// The function's memory, from 128 to 65536; the guest's kernel and /tmp come on top
    #[arg(long, value_name = "MIB", default_value_t = Config::default().memory_mib, value_parser = within(Config::MEMORY_MIB))]
    memory: u32,
    /// The guest's CPUs, up to 32
    #[arg(long, value_name = "N", default_value_t = Config::default().vcpus, value_parser = within(Config::VCPUS))]
    vcpus: u32,
    /// How long one invocation may take, up to 900
    #[arg(long, value_name = "SECONDS", default_value_t = Config::default().timeout_seconds)]
    #[arg(value_parser = within(Config::TIMEOUT_SECONDS))]
    timeout: u32,
    /// An environment variable for the function; may be repeated
    #[arg(long = "env", value_name = "NAME=VALUE", value_parser = variable)]
    environment: Vec<(String, String)>,
    /// A Debian package to add to the image; may be repeated
    #[arg(long = "package", value_name = "PACKAGE", value_delimiter = ',')]
    packages: Vec<String>,
    /// Give the guest an outbound network, which needs root
    #[arg(long)]
    network: bool,
    /// Let the guest reach this address of the host, or this link-local one; may be repeated
    #[arg(long, value_name = "ADDRESS[/PREFIX][:PORT]", requires = "network")]
    allow: Vec<Destination>,
    /// Under the daemon, give every request a clone of its own
    #[arg(long)]
    fresh: bool,
    /// Under the daemon, run at most this many requests at once
    #[arg(long, value_name = "N")]
    concurrency: Option<NonZeroU32>,
    /// A guest kernel (vmlinux or bzImage) to use in place of Debian's
    #[arg(long, value_name = "FILE", conflicts_with = "remote")]
    kernel: Option<PathBuf>,
    /// The VMM; auto takes the best one that works on this host
    #[arg(long, default_value = "auto", value_parser = vmm())]
    vmm: VmmChoice,
    #[command(flatten)]
    remote: Remote,
}

pub fn within(range: RangeInclusive<u32>) -> RangedI64ValueParser<u32> {
    RangedI64ValueParser::new().range(i64::from(*range.start())..=i64::from(*range.end()))
}

fn variable(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) =
        text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("it is not NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

fn vmm() -> impl TypedValueParser<Value = VmmChoice> {
    PossibleValuesParser::new(["auto", "firecracker", "qemu"])
        .try_map(|name| serde_json::from_value(name.into()))
}

impl Deploy {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let deployment = Deployment {
            name: self.name,
            source: self.folder,
            layers: self.layers,
            config: Config {
                runtime: self.runtime,
                handler: self.handler,
                memory_mib: self.memory,
                vcpus: self.vcpus,
                timeout_seconds: self.timeout,
                environment: self.environment.into_iter().collect(),
                packages: self.packages,
                network: self.network.then_some(Network { allow: self.allow }),
                fresh: self.fresh,
                concurrency: self.concurrency,
                no_warm_up: self.no_warm_up,
                share_generators: self.share_generators,
                port: self.port,
                requests_per_guest: self.requests_per_guest,
                command: self.command,
                scratch: self.scratch,
                volumes: self.volumes,
                volume_mib: self.volume_size,
                stop_seconds: self.stop_timeout,
                public: self.public,
            },
            samples: self
                .events
                .iter()
                .map(|path| super::read_event(Some(path)))
                .collect::<Result<_, _>>()?,
            vmm: self.vmm,
            kernel: self.kernel,
            keep: DEFAULT_KEEP,
        };
        let progress = Progress::default();
        let details = match self.remote.client()? {
            Some(client) => {
                progress.step("Uploading, and waiting for the daemon's deploy");
                let details = client.deploy(&deployment)?;
                if let Summary { runtime: Some(runtime), handler, port: None, .. } =
                    &details.summary
                {
                    progress.step(&output::inert(&format!(
                        "Using the runtime {runtime} and the handler {handler}"
                    )));
                }
                details.warnings.iter().for_each(|warning| progress.warn(warning));
                details
            }
            None => details(&deploy(&*super::registry()?, &deployment, &progress)?)?,
        };
        progress.finish();
        let Summary { name, version, port, volumes, .. } = &details.summary;
        if !volumes.is_empty() {
            let paths = volumes.join(", ");
            output::note(format_args!(
                "Deployed {name} version {version}, with {paths} on its volume"
            ));
            return Ok(ExitCode::SUCCESS);
        }
        output::note(format_args!(
            "Deployed {} version {}: {} stored, {} to load, recorded with {}",
            deployment.name,
            details.summary.version,
            megabytes(details.stored_bytes),
            megabytes(details.sets.loading_bytes),
            details.profile.as_ref().map_or("nothing", |profile| &profile.recorder),
        ));
        if port.is_some() && deployment.config.scratch.is_empty() {
            output::note(
                "It can write only to /tmp and its like. For more, give --volume or --scratch.",
            );
        }
        if deployment.samples.is_empty() {
            output::note(
                "It has no sample event, so its first requests teach it what else to load.",
            );
        }
        Ok(ExitCode::SUCCESS)
    }
}
