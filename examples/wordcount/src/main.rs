//! Counts words, on AWS's own Rust runtime client. Nothing here knows of Quickthaw.

use std::collections::BTreeMap;

use lambda_runtime::{Error, LambdaEvent, service_fn};
use serde_json::{Value, json};

async fn count(event: LambdaEvent<Value>) -> Result<Value, Error> {
    let text = event.payload["text"].as_str().ok_or("the event has no text")?.to_lowercase();
    let ignored = std::env::var("IGNORED_WORDS").unwrap_or_default();
    let mut counts = BTreeMap::<&str, u64>::new();
    for word in text.split(|c: char| !c.is_alphanumeric()) {
        if !word.is_empty() && !ignored.split(',').any(|other| other == word) {
            *counts.entry(word).or_default() += 1;
        }
    }
    Ok(json!(counts))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    lambda_runtime::run(service_fn(count)).await
}
