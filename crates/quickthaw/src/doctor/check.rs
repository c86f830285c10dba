//! One line of the report. The JSON field names are public.

use quickthaw_sys::{Hinted, Problem};
use serde::Serialize;

/// What was found, or else what is lacking and how to fix that.
pub type Finding = Result<String, Problem>;

#[derive(Clone, Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    pub ok: bool,
    /// Functions cannot be deployed without it.
    pub required: bool,
    pub detail: String,
    pub fix: Option<String>,
}

impl Check {
    pub fn required(name: &'static str, finding: Finding) -> Self {
        Self { required: true, ..Self::optional(name, finding) }
    }

    pub fn optional(name: &'static str, finding: Finding) -> Self {
        let ok = finding.is_ok();
        let fix = finding.as_ref().err().and_then(Hinted::hint).map(|hint| hint.to_string());
        let detail = finding.unwrap_or_else(|lack| lack.to_string());
        Self { name, ok, required: false, detail, fix }
    }
}
