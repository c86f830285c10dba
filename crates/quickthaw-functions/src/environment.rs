//! The command and the variables with which a guest starts its function.

use quickthaw_protocol::Runtime;
use quickthaw_store::Manifest;

pub(crate) fn runtime(manifest: &Manifest, will_snapshot: bool) -> Runtime {
    let Manifest { name, version, config, entry, .. } = manifest;
    let mut environment = entry.environment.clone();
    for (name, value) in &config.environment {
        // The runtime itself is found through these, so the user's entries go in front.
        let kept = environment.get(name).filter(|_| name == "PYTHONPATH");
        environment
            .insert(name.clone(), kept.map_or(value.clone(), |kept| format!("{value}:{kept}")));
    }
    let fixed = [
        ("AWS_LAMBDA_FUNCTION_NAME", name.to_string()),
        ("AWS_LAMBDA_FUNCTION_VERSION", version.to_string()),
        ("AWS_LAMBDA_FUNCTION_MEMORY_SIZE", config.memory_mib.to_string()),
        (
            "AWS_LAMBDA_INITIALIZATION_TYPE",
            if will_snapshot { "snap-start" } else { "on-demand" }.into(),
        ),
        ("AWS_LAMBDA_LOG_GROUP_NAME", format!("/aws/lambda/{name}")),
        ("AWS_LAMBDA_LOG_STREAM_NAME", format!("[{version}]")),
    ];
    environment.extend(fixed.map(|(name, value)| (name.to_owned(), value)));
    for (name, value) in
        [("AWS_REGION", "us-east-1"), ("HOME", "/tmp"), ("LANG", "C.UTF-8"), ("TZ", "UTC")]
    {
        environment.entry(name.into()).or_insert_with(|| value.into());
    }
    Runtime {
        command: entry.command.clone(),
        working_directory: entry.working_directory.clone(),
        environment: environment.into_iter().collect(),
    }
}
