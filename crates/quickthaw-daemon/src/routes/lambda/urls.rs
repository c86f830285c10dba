//! The settings of a function's URL. The URL itself works without any, for those with the secret.

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use quickthaw_store::{Cors, Head, Name, Qualifier, UrlSettings};
use quickthaw_sys::unix_time;
use serde_json::{Value, json};

use super::fields::Fields;
use super::paging::Paging;
use super::target::{Function, Target, edit, read};
use super::view::{time, without_nulls};
use crate::failure::{Failure, Outcome};
use crate::routes::{Parameters, Shared};

/// Where the client has reached this daemon, or its balancer.
fn origin(headers: &HeaderMap) -> String {
    let is_secure = headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok());
    format!("{}://{}", if is_secure { "https" } else { "http" }, host.unwrap_or("localhost"))
}

fn describe(origin: &str, name: &Name, key: &str, url: &UrlSettings) -> Value {
    let suffix = if key.is_empty() { String::new() } else { format!(":{key}") };
    without_nulls(json!({
        "FunctionUrl": format!("{origin}/fn/{name}{suffix}/"),
        "FunctionArn": name.arn() + &suffix,
        "AuthType": if url.is_public { "NONE" } else { "AWS_IAM" },
        "InvokeMode": if url.streams { "RESPONSE_STREAM" } else { "BUFFERED" },
        "Cors": url.cors,
        "CreationTime": time(url.created_unix),
        "LastModifiedTime": time(url.modified_unix),
    }))
}

fn find(head: &Head<u64>, name: &Name, qualifier: &Qualifier) -> Outcome<UrlSettings> {
    let none = || Failure::not_found(format!("{name}:{qualifier:.128} has no URL settings"));
    head.properties.urls.get(&qualifier.key()).cloned().ok_or_else(none)
}

fn changed(mut url: UrlSettings, mut fields: Fields) -> Outcome<UrlSettings> {
    if let Some(kind) = fields.choice("AuthType", &["NONE", "AWS_IAM"])? {
        url.is_public = kind == "NONE";
    }
    if let Some(mode) = fields.choice("InvokeMode", &["BUFFERED", "RESPONSE_STREAM"])? {
        url.streams = mode != "BUFFERED";
    }
    if let Some(cors) = fields.take::<Cors>("Cors")? {
        let lists =
            [&cors.allow_headers, &cors.allow_methods, &cors.allow_origins, &cors.expose_headers];
        if lists.into_iter().flatten().any(|item| HeaderValue::from_str(item).is_err()) {
            return Err(Failure::invalid("Cors has a value that cannot stand in a header"));
        }
        url.cors = Some(cors).filter(|cors| *cors != Cors::default());
    }
    fields.finish()?;
    Ok(UrlSettings { modified_unix: unix_time().as_secs(), ..url })
}

fn store(
    head: &mut Head<u64>,
    origin: &str,
    name: &Name,
    key: String,
    url: UrlSettings,
) -> Json<Value> {
    let described = describe(origin, name, &key, &url);
    head.properties.urls.insert(key, url);
    Json(described)
}

pub async fn create(
    State(daemon): Shared,
    Target(name, qualifier): Target,
    headers: HeaderMap,
    body: Bytes,
) -> Outcome<(StatusCode, Json<Value>)> {
    let fields = Fields::parse(&body)?;
    fields.clone().need::<String>("AuthType")?;
    let created = edit(&daemon, name, move |name, head| {
        match qualifier {
            Qualifier::Number(_) => {
                return Err(Failure::invalid("a URL is for a function or an alias"));
            }
            Qualifier::Alias(_) => drop(head.main_number(name, &qualifier)?),
            Qualifier::Latest => {}
        }
        if find(head, name, &qualifier).is_ok() {
            return Err(Failure::conflict(format!("{name}:{qualifier} has URL settings already")));
        }
        let new = UrlSettings { created_unix: unix_time().as_secs(), ..UrlSettings::default() };
        Ok(store(head, &origin(&headers), name, qualifier.key(), changed(new, fields.clone())?))
    });
    Ok((StatusCode::CREATED, created.await?))
}

pub async fn update(
    State(daemon): Shared,
    Target(name, qualifier): Target,
    headers: HeaderMap,
    body: Bytes,
) -> Outcome<Json<Value>> {
    let fields = Fields::parse(&body)?;
    let updated = edit(&daemon, name, move |name, head| {
        let url = changed(find(head, name, &qualifier)?, fields.clone())?;
        Ok(store(head, &origin(&headers), name, qualifier.key(), url))
    });
    updated.await
}

pub async fn get(
    State(daemon): Shared,
    Target(name, qualifier): Target,
    headers: HeaderMap,
) -> Outcome<Json<Value>> {
    let described = read(&daemon, name, move |name, head| {
        Ok(Json(describe(
            &origin(&headers),
            name,
            &qualifier.key(),
            &find(&head, name, &qualifier)?,
        )))
    });
    described.await
}

pub async fn list(
    State(daemon): Shared,
    Function(name): Function,
    Parameters(paging): Parameters<Paging>,
    headers: HeaderMap,
) -> Outcome<Json<Value>> {
    let page = read(&daemon, name, move |name, head| {
        // Clients take an empty marker for the end.
        let urls = head.properties.urls.iter().map(|entry| (format!(":{}", entry.0), entry));
        let origin = origin(&headers);
        paging.page("FunctionUrlConfigs", urls, |(key, url)| {
            Ok(Some(describe(&origin, name, key, url)))
        })
    });
    page.await
}

pub async fn delete(State(daemon): Shared, Target(name, qualifier): Target) -> Outcome<StatusCode> {
    let deleted = edit(&daemon, name, move |name, head| {
        find(head, name, &qualifier)?;
        head.remove_url(&qualifier);
        Ok(StatusCode::NO_CONTENT)
    });
    deleted.await
}
