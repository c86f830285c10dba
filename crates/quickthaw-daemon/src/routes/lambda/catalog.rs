//! GetFunction, GetFunctionConfiguration and ListFunctions.

use axum::Json;
use axum::extract::{Extension, State};
use quickthaw_store::{Listing, Name, Properties, Qualifier};
use quickthaw_sys::Logged;
use serde::Deserialize;
use serde_json::{Value, json};

use super::paging::Paging;
use super::target::{Target, newest};
use super::view::{View, leading_update, without_nulls};
use crate::access::Credential;
use crate::failure::{Failure, Outcome};
use crate::routes::{Parameters, Shared};

pub async fn get(
    State(daemon): Shared,
    Target(name, qualifier): Target,
    Extension(credential): Extension<Credential>,
) -> Outcome<Json<Value>> {
    let described = daemon.blocking(move |daemon| {
        let head = newest(daemon, &name)?;
        let view = View::find(daemon, &head, &name, &qualifier)?.seen_with(credential);
        let limit = super::properties::limit_of(daemon, &head, &name)?;
        Ok(Json(without_nulls(json!({
            "Configuration": view.describe(&name, &qualifier, &head.properties),
            // There is no link to the code, but clients count on the field.
            "Code": {},
            "Tags": Some(&head.properties.tags).filter(|tags| !tags.is_empty()),
            "Concurrency": limit.map(|limit| json!({ "ReservedConcurrentExecutions": limit })),
        }))))
    });
    described.await
}

pub async fn configuration(
    daemon: Shared,
    target: Target,
    credential: Extension<Credential>,
) -> Outcome<Json<Value>> {
    Ok(Json(get(daemon, target, credential).await?["Configuration"].take()))
}

/// Each update makes a version. Lambda's clients know of it only once it is published or aliased.
pub fn is_listed(view: &View, properties: &Properties) -> bool {
    view.lambda.is_none() || properties.protects(view.number)
}

#[derive(Deserialize)]
enum Versions {
    #[serde(rename = "ALL")]
    All,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Selection {
    function_version: Option<Versions>,
}

/// Its marker is `NAME:VERSION`, where version 0 is `$LATEST`.
pub async fn list(
    State(daemon): Shared,
    Parameters(paging): Parameters<Paging>,
    Parameters(selection): Parameters<Selection>,
) -> Outcome<Json<Value>> {
    let position = |marker: &str| {
        let (name, version) = marker.split_once(':')?;
        Some((name.parse::<Name>().ok()?, version.parse::<u64>().ok()?))
    };
    let unknown = || Failure::invalid("the Marker is not one that ListFunctions gave out");
    let after = paging.marker.as_deref().map(|it| position(it).ok_or_else(unknown)).transpose()?;
    let page = daemon.blocking(move |daemon| {
        let from = after.as_ref().map(|(name, _)| name);
        // The marker's own function may have nothing left, and one more item shows a next page.
        let catalog = daemon.registry.catalog(from, paging.size() + 2, &Logged)?;
        let wants_all = selection.function_version.is_some();
        let rest = (catalog.into_iter().flat_map(|listing| items(listing, wants_all)))
            .filter(|(position, _)| Some(position) > after.as_ref())
            .map(|((name, number), item)| (format!("{name}:{number}"), item));
        paging.next_page("Functions", rest, |item| Ok(Some(item)))
    });
    page.await
}

fn items(listing: Listing, wants_all: bool) -> Vec<((Name, u64), Value)> {
    let Listing { name, current, versions, properties } = listing;
    let unbuilt = leading_update(&properties, current.is_some()).map(View::unbuilt);
    let latest = unbuilt.map(View::without_environment).or(current.map(View::listed));
    let numbered = (versions.into_iter().map(View::listed))
        .filter(|view| wants_all && is_listed(view, &properties))
        .map(|view| (Some(view.number), view));
    let describe = |(number, view): (Option<u64>, View)| {
        (
            (name.clone(), number.unwrap_or(0)),
            view.describe(&name, &Qualifier::from(number), &properties),
        )
    };
    latest.map(|view| (None, view)).into_iter().chain(numbered).map(describe).collect()
}
