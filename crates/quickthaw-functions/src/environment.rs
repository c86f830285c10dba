//! The command and the variables with which a guest starts its function.

use std::collections::BTreeMap;

use quickthaw_protocol::Runtime;
use quickthaw_store::Manifest;

pub(crate) fn runtime(manifest: &Manifest, will_snapshot: bool) -> Runtime {
    let Manifest { config, entry, .. } = manifest;
    let mut environment = entry.environment.clone();
    for (name, value) in &config.environment {
        // The runtime's own parts are found through these, so the user's entries are added to them.
        let merged = match (name.as_str(), environment.get(name)) {
            ("PYTHONPATH", Some(kept)) => format!("{value}:{kept}"),
            ("NODE_OPTIONS" | "JAVA_TOOL_OPTIONS", Some(kept)) => format!("{kept} {value}"),
            _ => value.clone(),
        };
        environment.insert(name.clone(), merged);
    }
    match config.port {
        Some(port) => drop(environment.entry("PORT".into()).or_insert(port.to_string())),
        None => add_lambda_variables(&mut environment, manifest, will_snapshot),
    }
    if entry.writable.is_some() {
        // What a server keeps in its home must not vanish with /tmp, nor its last output in a buffer.
        for (name, value) in
            [("HOME", "/root"), ("PYTHONUNBUFFERED", "1"), ("XDG_RUNTIME_DIR", "/run")]
        {
            environment.entry(name.into()).or_insert_with(|| value.into());
        }
    }
    // Some SDKs read only the one, and some only the other.
    let regions = ["AWS_REGION", "AWS_DEFAULT_REGION"];
    let region = regions.iter().find_map(|&name| environment.get(name).cloned());
    let regions = regions.map(|name| (name, region.as_deref().unwrap_or("us-east-1")));
    for (name, value) in
        [("HOME", "/tmp"), ("LANG", "C.UTF-8"), ("TZ", "UTC")].into_iter().chain(regions)
    {
        environment.entry(name.into()).or_insert_with(|| value.into());
    }
    // As on Lambda, only the built-in runtimes take a wrapper.
    let is_built_in = config.runtime.as_ref().is_some_and(|name| !name.starts_with("provided"));
    let wrapper =
        environment.get("AWS_LAMBDA_EXEC_WRAPPER").filter(|it| is_built_in && !it.is_empty());
    Runtime {
        command: wrapper.into_iter().chain(&entry.command).cloned().collect(),
        working_directory: entry.working_directory.clone(),
        environment: environment.into_iter().collect(),
    }
}

fn add_lambda_variables(
    environment: &mut BTreeMap<String, String>,
    manifest: &Manifest,
    will_snapshot: bool,
) {
    let Manifest { name, version, config, lambda, .. } = manifest;
    let logging = lambda.as_ref().map(|lambda| lambda.logging.clone()).unwrap_or_default();
    let fixed = [
        ("AWS_LAMBDA_FUNCTION_NAME", name.to_string()),
        ("AWS_LAMBDA_FUNCTION_VERSION", version.to_string()),
        ("AWS_LAMBDA_FUNCTION_MEMORY_SIZE", config.memory_mib.to_string()),
        (
            "AWS_LAMBDA_INITIALIZATION_TYPE",
            if will_snapshot { "snap-start" } else { "on-demand" }.into(),
        ),
        ("AWS_LAMBDA_LOG_GROUP_NAME", logging.log_group.unwrap_or(format!("/aws/lambda/{name}"))),
        ("AWS_LAMBDA_LOG_STREAM_NAME", format!("[{version}]")),
    ];
    let chosen = [
        ("AWS_LAMBDA_LOG_FORMAT", logging.log_format.filter(|format| format != "Text")),
        ("AWS_LAMBDA_LOG_LEVEL", logging.application_log_level),
    ];
    let chosen = chosen.into_iter().filter_map(|(name, value)| Some((name, value?)));
    environment
        .extend(fixed.into_iter().chain(chosen).map(|(name, value)| (name.to_owned(), value)));
}
