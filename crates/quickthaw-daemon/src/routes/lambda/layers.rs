//! Layers and their versions.

use axum::Json;
use axum::extract::{Extension, State};
use axum::http::StatusCode;
use quickthaw_store::{Error, Layer, Name, Zip};
use quickthaw_sys::unix_time;
use serde::Deserialize;
use serde_json::{Value, json};

use super::fields::Fields;
use super::paging::{Paging, key};
use super::view::{time, without_nulls};
use crate::access::intake::Spooled;
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::routes::{Parameters, Segment, Shared};

const ACCOUNT: &str = "000000000000";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Selection {
    compatible_runtime: Option<String>,
    compatible_architecture: Option<String>,
    /// Makes the call GetLayerVersionByArn.
    arn: Option<String>,
}

impl Selection {
    fn takes(&self, layer: &Layer) -> bool {
        self.compatible_runtime.iter().all(|it| layer.runtimes.contains(it))
            && self.compatible_architecture.iter().all(|it| layer.architectures.contains(it))
    }
}

fn arn(name: &Name) -> String {
    format!("arn:aws:lambda:us-east-1:{ACCOUNT}:layer:{name}")
}

/// From a name or an ARN.
fn parse_name(text: &str) -> Outcome<Name> {
    let name = match text.split(':').collect::<Vec<_>>()[..] {
        ["arn", _, "lambda", _, ACCOUNT, "layer", name] => name,
        ["arn", ..] => {
            return Err(Failure::not_found(format!(
                "{text:.200} is no layer of ours: publish its zip here"
            )));
        }
        _ => text,
    };
    name.parse()
        .map_err(|_| Failure::invalid("a layer's name is 1 to 64 letters, digits, '-' and '_'"))
}

pub fn parse_version_arn(text: &str) -> Outcome<(Name, u64)> {
    let (layer, number) = text.rsplit_once(':').unwrap_or_default();
    let malformed =
        |_| Failure::invalid(format!("{text:.200} is not the ARN of a layer's version"));
    let number = number.parse().map_err(malformed)?;
    Ok((parse_name(layer)?, number))
}

fn summarize(name: &Name, number: u64, layer: &Layer) -> Value {
    without_nulls(json!({
        "LayerVersionArn": format!("{}:{number}", arn(name)),
        "Version": number,
        "Description": layer.description,
        "CreatedDate": time(layer.created_unix),
        "LicenseInfo": layer.license,
        "CompatibleRuntimes": Some(&layer.runtimes).filter(|all| !all.is_empty()),
        "CompatibleArchitectures": Some(&layer.architectures).filter(|all| !all.is_empty()),
    }))
}

fn describe(name: &Name, number: u64, layer: &Layer) -> Json<Value> {
    let mut described = summarize(name, number, layer);
    described["LayerArn"] = arn(name).into();
    described["Content"] = json!({ "CodeSha256": layer.zip.sha256, "CodeSize": layer.zip.bytes });
    Json(described)
}

pub fn find(daemon: &Daemon, name: &Name, number: u64) -> Outcome<Layer> {
    Ok(daemon
        .registry
        .layers()
        .find(name, number)?
        .ok_or(Error::NoSuchLayer(name.clone(), number))?)
}

fn names(fields: &mut Fields, field: &str) -> Outcome<Vec<String>> {
    let names: Vec<String> = fields.take(field)?.unwrap_or_default();
    let fits = names.len() <= 15 && names.iter().all(|name| name.len() <= 32);
    fits.then_some(names)
        .ok_or_else(|| Failure::invalid(format!("{field} has at most 15 short names")))
}

pub async fn publish(
    State(daemon): Shared,
    Segment(name): Segment<String>,
    Extension(body): Extension<Spooled>,
) -> Outcome<(StatusCode, Json<Value>)> {
    let name = parse_name(&name)?;
    let publish = move |daemon: &Daemon, mut fields: Fields| {
        let mut content = fields.object("Content")?.unwrap_or_default();
        let zip = content.zip()?;
        let layer = Layer {
            zip: Zip::of(&zip),
            created_unix: unix_time().as_secs(),
            description: fields.description()?.unwrap_or_default(),
            license: fields.text("LicenseInfo", 512)?,
            runtimes: names(&mut fields, "CompatibleRuntimes")?,
            architectures: names(&mut fields, "CompatibleArchitectures")?,
        };
        content.finish().and(fields.finish())?;
        Ok(describe(&name, daemon.registry.layers().publish(&name, &layer, &zip)?, &layer))
    };
    let published =
        daemon.blocking(move |daemon| Fields::with_large(body, |it| publish(daemon, it)));
    Ok((StatusCode::CREATED, published.await?))
}

pub async fn get(
    State(daemon): Shared,
    Segment((name, number)): Segment<(String, u64)>,
) -> Outcome<Json<Value>> {
    let name = parse_name(&name)?;
    daemon.blocking(move |daemon| Ok(describe(&name, number, &find(daemon, &name, number)?))).await
}

/// Functions keep their own copies.
pub async fn delete(
    State(daemon): Shared,
    Segment((name, number)): Segment<(String, u64)>,
) -> Outcome<StatusCode> {
    let name = parse_name(&name)?;
    daemon.blocking(move |daemon| Ok(daemon.registry.layers().delete(&name, number)?)).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn matching(
    daemon: &Daemon,
    selection: &Selection,
    name: &Name,
    number: u64,
) -> Outcome<Option<Value>> {
    let layer = daemon.registry.layers().find(name, number)?;
    Ok(layer.filter(|layer| selection.takes(layer)).map(|layer| summarize(name, number, &layer)))
}

/// The newest comes first.
pub async fn list_versions(
    State(daemon): Shared,
    Segment(name): Segment<String>,
    Parameters(paging): Parameters<Paging>,
    Parameters(selection): Parameters<Selection>,
) -> Outcome<Json<Value>> {
    let name = parse_name(&name)?;
    let page = daemon.blocking(move |daemon| {
        let numbers = daemon.registry.layers().numbers()?.remove(&name).unwrap_or_default();
        let items = numbers.into_iter().rev().map(|number| (key(u64::MAX - number), number));
        paging.page("LayerVersions", items, |number| matching(daemon, &selection, &name, number))
    });
    page.await
}

pub async fn list(
    State(daemon): Shared,
    Parameters(paging): Parameters<Paging>,
    Parameters(selection): Parameters<Selection>,
) -> Outcome<Json<Value>> {
    let page = daemon.blocking(move |daemon| {
        if let Some((name, number)) = selection.arn.as_deref().map(parse_version_arn).transpose()? {
            return Ok(describe(&name, number, &find(daemon, &name, number)?));
        }
        let layers = daemon.registry.layers().numbers()?.into_iter();
        paging.page("Layers", layers.map(|it| (it.0.to_string(), it)), |(name, numbers)| {
            let found = |number| matching(daemon, &selection, &name, number).transpose();
            let latest = numbers.into_iter().rev().find_map(found).transpose()?;
            Ok(latest.map(|it| json!({ "LayerName": name, "LayerArn": arn(&name), "LatestMatchingVersion": it })))
        })
    });
    page.await
}
