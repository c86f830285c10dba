//! `--remote`.

use anyhow::Context;
use quickthaw_daemon::client::Client;

use crate::home;

#[derive(Debug, clap::Args)]
pub struct Remote {
    /// Use the daemon at this URL, and not the local store
    #[arg(long, value_name = "URL", env = "QUICKTHAW_REMOTE")]
    remote: Option<String>,
}

impl Remote {
    pub fn client(&self) -> anyhow::Result<Option<Client>> {
        let connect = |url: &str| Ok(Client::new(url, &home::locate()?)?);
        self.remote.as_deref().filter(|url| !url.is_empty()).map(connect).transpose()
    }

    pub fn required(&self) -> anyhow::Result<Client> {
        self.client()?.context("this needs a daemon\nhint: give --remote, or set QUICKTHAW_REMOTE")
    }
}
