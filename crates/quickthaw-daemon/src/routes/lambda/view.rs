//! A version of a function, as Lambda's `FunctionConfiguration`.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use quickthaw_store::{Head, LambdaFields, Listed, Manifest, Name, Properties, Qualifier, Update};
use serde_json::{Value, json};

use crate::access::Credential;
use crate::daemon::Daemon;
use crate::failure::Outcome;

/// As on Lambda by default.
pub const TMP_MIB: u32 = 512;

#[derive(Debug)]
pub struct View {
    pub number: u64,
    modified_unix: u64,
    runtime: Option<String>,
    handler: String,
    memory_mib: u32,
    timeout_seconds: u32,
    is_container: bool,
    /// `None` if it was deployed in another way.
    pub lambda: Option<LambdaFields>,
    /// Lists do not have it.
    environment: BTreeMap<String, String>,
    is_built: bool,
}

pub fn time(unix: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(unix.min(1 << 36));
    humantime::format_rfc3339_millis(time).to_string().replace('Z', "+0000")
}

/// Changes whenever `contents` does.
pub fn revision(contents: &str) -> String {
    blake3::hash(contents.as_bytes()).to_hex()[..32].to_owned()
}

/// Lambda leaves out what it has no value for.
pub fn without_nulls(mut object: Value) -> Value {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    object
}

/// The update that stands for `$LATEST`: one that is in progress, or a creation that has failed.
pub fn leading_update(properties: &Properties, has_version: bool) -> Option<&Update> {
    properties.update.as_ref().filter(|update| update.failure().is_none() || !has_version)
}

impl View {
    pub fn listed(Listed { summary, is_container, lambda }: Listed) -> Self {
        Self {
            number: summary.version,
            modified_unix: summary.created_unix,
            runtime: summary.runtime,
            handler: summary.handler,
            memory_mib: summary.memory_mib,
            timeout_seconds: summary.timeout_seconds,
            is_container,
            lambda,
            environment: BTreeMap::new(),
            is_built: true,
        }
    }

    pub fn stored(manifest: &Manifest) -> Self {
        Self {
            environment: manifest.config.environment.clone(),
            ..Self::listed(Listed::of(manifest))
        }
    }

    pub fn unbuilt(Update { number, config, lambda, began_unix, .. }: &Update) -> Self {
        Self {
            number: *number,
            modified_unix: *began_unix,
            runtime: config.runtime.clone(),
            handler: config.handler().to_owned(),
            memory_mib: config.memory_mib,
            timeout_seconds: config.timeout_seconds,
            is_container: config.runtime.is_none(),
            lambda: Some(lambda.clone()),
            environment: config.environment.clone(),
            is_built: false,
        }
    }

    pub fn find(
        daemon: &Daemon,
        head: &Head<u64>,
        name: &Name,
        qualifier: &Qualifier,
    ) -> Outcome<Self> {
        let properties = &head.properties;
        let unbuilt = match qualifier {
            Qualifier::Latest => leading_update(properties, head.current().is_some()),
            Qualifier::Number(number) => {
                properties.update.as_ref().filter(|it| it.number == *number)
            }
            Qualifier::Alias(_) => None,
        };
        if let Some(update) = unbuilt {
            return Ok(Self::unbuilt(update));
        }
        let wanted =
            Some(head.main_number(name, qualifier)?).filter(|_| *qualifier != Qualifier::Latest);
        Ok(Self::stored(&*daemon.registry.manifest(name, wanted)?))
    }

    pub fn without_environment(self) -> Self {
        Self { environment: BTreeMap::new(), ..self }
    }

    /// The environment may hold secrets, and a browser's login is only for looking.
    pub fn seen_with(self, credential: Credential) -> Self {
        if credential == Credential::Login { self.without_environment() } else { self }
    }

    pub fn revision(&self, name: &Name) -> String {
        revision(&format!("{name}:{}", self.number))
    }

    pub fn describe(self, name: &Name, qualifier: &Qualifier, properties: &Properties) -> Value {
        let is_latest = *qualifier == Qualifier::Latest;
        let update = properties.update.as_ref().filter(|_| is_latest || !self.is_built);
        let failure = update.and_then(Update::failure);
        let is_new = !self.is_built && (!is_latest || update.is_some_and(|it| it.creates));
        let state = match failure {
            _ if !is_new => "Active",
            Some(_) => "Failed",
            None => "Pending",
        };
        let status = match (update, failure) {
            (None, _) => "Successful",
            (_, Some(_)) => "Failed",
            (_, None) => "InProgress",
        };
        let code = failure.map(|_| "FunctionError");
        let revision = self.revision(name);
        let shows_snapshots = self.lambda.as_ref().is_none_or(|it| it.asks_for_snapshots);
        let lambda = self.lambda.unwrap_or_default();
        let published_as = properties.pinned.get(&self.number).filter(|_| !is_latest);
        let mut logging = lambda.logging;
        logging.log_format.get_or_insert_with(|| "Text".into());
        logging.log_group.get_or_insert_with(|| format!("/aws/lambda/{name}"));
        let layers =
            lambda.layers.iter().map(|(arn, zip)| json!({ "Arn": arn, "CodeSize": zip.bytes }));
        without_nulls(json!({
            "FunctionName": name,
            "FunctionArn": name.qualified_arn(qualifier),
            "Version": if is_latest { Qualifier::LATEST.into() } else { self.number.to_string() },
            "RevisionId": revision,
            "Description": published_as.cloned().flatten().unwrap_or(lambda.description),
            "Role": lambda.role,
            "Runtime": lambda.runtime.or(self.runtime),
            "Handler": self.handler,
            "CodeSha256": lambda.code.as_ref().map(|zip| &zip.sha256),
            "CodeSize": lambda.code.as_ref().map(|zip| zip.bytes),
            "Layers": Some(layers.collect::<Vec<_>>()).filter(|layers| !layers.is_empty()),
            "MemorySize": self.memory_mib,
            "Timeout": self.timeout_seconds,
            "Environment": (!self.environment.is_empty()).then(|| json!({ "Variables": self.environment })),
            "EphemeralStorage": { "Size": TMP_MIB },
            "TracingConfig": { "Mode": if lambda.traces { "Active" } else { "PassThrough" } },
            "LoggingConfig": logging,
            "LastModified": time(self.modified_unix),
            "PackageType": if self.is_container { "Image" } else { "Zip" },
            "Architectures": ["x86_64"],
            "State": state,
            "StateReason": failure.filter(|_| is_new),
            "StateReasonCode": if state == "Pending" { Some("Creating") } else { code.filter(|_| is_new) },
            "LastUpdateStatus": status,
            "LastUpdateStatusReason": failure,
            "LastUpdateStatusReasonCode": code,
            "SnapStart": match shows_snapshots {
                true => json!({ "ApplyOn": "PublishedVersions", "OptimizationStatus": "On" }),
                false => json!({ "ApplyOn": "None", "OptimizationStatus": "Off" }),
            },
        }))
    }
}
