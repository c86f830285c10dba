//! The settings that CreateFunction and UpdateFunctionConfiguration share. Each is carried out, or
//! kept because it means nothing here, or refused because the function would miss it.

use quickthaw_image::{MAX_LAYERS, parse_runtime};
use quickthaw_store::{Config, LambdaFields, Logging};

use super::fields::{Fields, unsupported};
use super::view::TMP_MIB;
use crate::failure::{Failure, Outcome};

const REFUSED: [(&str, &str); 6] = [
    ("VpcConfig", "a guest's network is that of its host"),
    ("DeadLetterConfig", "events that fail are kept in the daemon's folder failed-events"),
    ("KMSKeyArn", "nothing is encrypted"),
    ("FileSystemConfigs", "a guest mounts no other file system"),
    ("CodeSigningConfigArn", "no signature would be checked"),
    ("ImageConfig", "give the image to `quickthaw deploy`"),
];

/// Changes only what `fields` name. Returns the layers' ARNs, if they name those.
pub fn apply(
    fields: &mut Fields,
    config: &mut Config,
    lambda: &mut LambdaFields,
) -> Outcome<Option<Vec<String>>> {
    REFUSED.iter().try_for_each(|(name, reason)| fields.refuse(name, reason))?;
    if let Some(name) = fields.text("Runtime", 64)? {
        let runtime = parse_runtime(&name).map_err(quickthaw_functions::Error::from)?;
        config.runtime = Some(runtime.to_string());
        lambda.runtime = Some(name);
    }
    config.handler = fields.take("Handler")?.or(config.handler.take());
    config.memory_mib = fields.take("MemorySize")?.unwrap_or(config.memory_mib);
    config.timeout_seconds = fields.take("Timeout")?.unwrap_or(config.timeout_seconds);
    lambda.role = fields.text("Role", 2048)?.or(lambda.role.take());
    if let Some(description) = fields.description()? {
        lambda.description = description;
    }
    group(fields, "Environment", |fields| {
        config.environment = fields.take("Variables")?.unwrap_or_default();
        Ok(())
    })?;
    group(fields, "TracingConfig", |fields| {
        lambda.traces =
            fields.choice("Mode", &["Active", "PassThrough"])?.is_some_and(|it| it == "Active");
        Ok(())
    })?;
    group(fields, "SnapStart", |fields| {
        let when = fields.choice("ApplyOn", &["PublishedVersions", "None"])?;
        lambda.asks_for_snapshots = when.is_some_and(|it| it != "None");
        Ok(())
    })?;
    group(fields, "LoggingConfig", |fields| logging(fields).map(|it| lambda.logging = it))?;
    group(fields, "EphemeralStorage", |fields| match fields.take("Size")? {
        None | Some(TMP_MIB) => Ok(()),
        Some(_) => Err(unsupported("EphemeralStorage", &format!("/tmp has {TMP_MIB} MiB"))),
    })?;
    match fields.take::<Vec<String>>("Layers")? {
        Some(arns) if arns.len() > MAX_LAYERS => {
            Err(Failure::invalid(format!("the limit is {MAX_LAYERS} Layers")))
        }
        arns => Ok(arns),
    }
}

fn group(
    fields: &mut Fields,
    name: &str,
    read: impl FnOnce(&mut Fields) -> Outcome<()>,
) -> Outcome<()> {
    fields.object(name)?.map_or(Ok(()), |mut group| read(&mut group).and_then(|()| group.finish()))
}

fn logging(fields: &mut Fields) -> Outcome<Logging> {
    let log_format = fields.choice("LogFormat", &["Text", "JSON"])?;
    let default_level = (log_format.as_deref() == Some("JSON")).then(|| "INFO".to_owned());
    let levels = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL"];
    let log_group = fields.text("LogGroup", 512)?.filter(|group| !group.is_empty());
    if log_group.as_ref().is_some_and(|group| group.contains(char::is_control)) {
        return Err(Failure::invalid("LogGroup has a control character"));
    }
    Ok(Logging {
        application_log_level: fields
            .choice("ApplicationLogLevel", &levels)?
            .or(default_level.clone()),
        system_log_level: fields.choice("SystemLogLevel", &levels[1..4])?.or(default_level),
        log_format,
        log_group,
    })
}

pub fn check_architecture(fields: &mut Fields) -> Outcome<()> {
    match fields.take::<Vec<String>>("Architectures")?.iter().flatten().all(|it| it == "x86_64") {
        true => Ok(()),
        false => Err(unsupported("Architectures", "guests are x86_64")),
    }
}
