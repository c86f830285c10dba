//! The operator's proxy settings, for the programs that download.

use crate::job::Job;

const VARIABLES: [&str; 5] = ["http_proxy", "https_proxy", "ftp_proxy", "all_proxy", "no_proxy"];

pub fn pass_on(job: &mut Job<'_>) {
    for name in VARIABLES.iter().flat_map(|name| [name.to_string(), name.to_uppercase()]) {
        if let Some(value) = std::env::var_os(&name) {
            job.hide_credentials(&value.to_string_lossy());
            job.command.env(name, value);
        }
    }
}
