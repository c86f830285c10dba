//! `--remote`.

use quickthaw_sys::Problem;

use super::client::Client;

#[derive(Debug, clap::Args)]
pub struct Remote {
    /// Use the daemon at this URL, and not the local store
    #[arg(long, value_name = "URL", env = "QUICKTHAW_REMOTE")]
    remote: Option<String>,
}

impl Remote {
    pub fn client(&self) -> anyhow::Result<Option<Client>> {
        let connect = |url: &str| Client::new(url, &quickthaw_sys::locate_home()?);
        self.remote.as_deref().filter(|url| !url.is_empty()).map(connect).transpose()
    }

    pub fn required(&self) -> anyhow::Result<Client> {
        let lack =
            Problem::new("this needs a daemon").advise("give --remote, or set QUICKTHAW_REMOTE");
        Ok(self.client()?.ok_or(lack)?)
    }
}
