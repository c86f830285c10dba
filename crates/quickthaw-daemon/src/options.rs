//! A deploy's `options` part, which the client writes and the daemon reads.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use quickthaw_functions::vmms::VmmChoice;
use quickthaw_functions::{Config, Network};
use serde::{Deserialize, Serialize};

/// Its field names are public, unlike those of the stored [`Config`].
#[derive(Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    #[serde(skip_serializing_if = "Option::is_none")]
    handler: Option<String>,
    memory_mib: u32,
    vcpus: u32,
    timeout_seconds: u32,
    environment: BTreeMap<String, String>,
    packages: Vec<String>,
    network: Option<Network>,
    fresh: bool,
    concurrency: Option<NonZeroU32>,
    pub vmm: VmmChoice,
}

/// Moves the fields that [`Options`] and [`Config`] share from one to the other.
macro_rules! convert {
    ($from:ident => $to:ident { $($rest:tt)* }) => {
        $to {
            handler: $from.handler,
            memory_mib: $from.memory_mib,
            vcpus: $from.vcpus,
            timeout_seconds: $from.timeout_seconds,
            environment: $from.environment,
            packages: $from.packages,
            network: $from.network,
            fresh: $from.fresh,
            concurrency: $from.concurrency,
            $($rest)*
        }
    };
}

impl Options {
    pub fn new(config: Config, vmm: VmmChoice) -> Self {
        convert!(config => Self { vmm })
    }

    pub fn config(self) -> Config {
        convert!(self => Config {})
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new(Config::default(), VmmChoice::default())
    }
}
