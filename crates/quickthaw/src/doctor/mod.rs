//! `quickthaw doctor`.

mod check;
mod host;
mod kernel;
mod techniques;

use std::process::ExitCode;

use quickthaw_functions::EMULATION_NOTICE;
use quickthaw_store::Home;
use serde_json::json;

use crate::output;

/// Show what this host can do, and the command that fixes each lack
#[derive(Debug, clap::Args)]
pub struct Doctor {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Doctor {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let checks = host::examine(&Home::new(quickthaw_sys::locate_home()?));
        let ready = checks.iter().all(|check| check.ok || !check.required);
        if self.json {
            output::json(&json!({ "ready": ready, "checks": checks }))?;
        } else {
            let mut rows = Vec::new();
            for check in &checks {
                let verdict = match (check.ok, check.required) {
                    (true, _) => "ok",
                    (false, true) => "MISSING",
                    (false, false) => "optional",
                };
                rows.push(vec![verdict.into(), check.name.into(), check.detail.clone()]);
                rows.extend(
                    check
                        .fix
                        .iter()
                        .map(|fix| vec![String::new(), String::new(), format!("fix: {fix}")]),
                );
            }
            output::table(&rows, 0..0)?;
            if checks.iter().any(|check| check.name == "kvm" && !check.ok) {
                output::warning(EMULATION_NOTICE);
            }
        }
        Ok(if ready { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
