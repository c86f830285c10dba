//! What Lambda's API was told about a version, and gives back. Only the logging reaches the guest.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LambdaFields {
    pub role: Option<String>,
    pub description: String,
    /// As it was spelled, since several names stand for one runtime.
    pub runtime: Option<String>,
    /// `None` if the code was deployed in another way.
    pub code: Option<Zip>,
    /// By ARN.
    pub layers: Vec<(String, Zip)>,
    pub traces: bool,
    pub asks_for_snapshots: bool,
    pub logging: Logging,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Zip {
    /// In base64.
    pub sha256: String,
    pub bytes: u64,
}

/// With the field names of Lambda's API.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Logging {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub log_format: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub application_log_level: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub system_log_level: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub log_group: Option<String>,
}

impl Zip {
    pub fn of(contents: &[u8]) -> Self {
        use base64::prelude::{BASE64_STANDARD, Engine};
        use sha2::{Digest, Sha256};
        let sha256 = BASE64_STANDARD.encode(Sha256::digest(contents));
        Self { sha256, bytes: contents.len() as u64 }
    }
}
