//! The settings of a function's URL. The URL itself works without any, for those with the secret.

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use quickthaw_store::{Cors, Head, Name, Qualifier, UrlSettings};
use quickthaw_sys::unix_time;
use serde_json::{Value, json};

use super::fields::Fields;
use super::paging::Paging;
use super::target::{Function, Target, edit, read};
use super::view::{time, without_nulls};
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::routes::{Parameters, Shared};

/// Where the client has reached this daemon, or its balancer.
struct Origin {
    scheme: &'static str,
    host: String,
    /// `None` for a domain under `localhost`, which only browsers and some clients resolve.
    url_domain: Option<String>,
}

impl Origin {
    fn of(daemon: &Daemon, headers: &HeaderMap) -> Self {
        let is_secure = headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        let host = headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let domain = &daemon.settings.url_domain;
        Self {
            scheme: if is_secure { "https" } else { "http" },
            host: host.unwrap_or("localhost").into(),
            url_domain: (domain.rsplit('.').next() != Some("localhost")).then(|| domain.clone()),
        }
    }

    /// A host name of its own suits every app, so a function gets one where that can work.
    fn url_of(&self, name: &Name, alias: &str) -> String {
        let Self { scheme, host, url_domain } = self;
        let (label, suffix) = match alias {
            "" => (name.to_string(), String::new()),
            _ => (format!("{alias}.{name}"), format!(":{alias}")),
        };
        // Clients turn a host name into lower case.
        match url_domain.as_ref().filter(|_| label == label.to_ascii_lowercase()) {
            Some(domain) => {
                let port = host.parse().ok().and_then(|host: Authority| host.port_u16());
                let port = port.map(|port| format!(":{port}")).unwrap_or_default();
                format!("{scheme}://{label}.{domain}{port}/")
            }
            None => format!("{scheme}://{host}/fn/{name}{suffix}/"),
        }
    }
}

fn describe(origin: &Origin, name: &Name, key: &str, url: &UrlSettings) -> Value {
    let suffix = if key.is_empty() { String::new() } else { format!(":{key}") };
    without_nulls(json!({
        "FunctionUrl": origin.url_of(name, key),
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
    origin: &Origin,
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
    let origin = Origin::of(&daemon, &headers);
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
        Ok(store(head, &origin, name, qualifier.key(), changed(new, fields.clone())?))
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
    let origin = Origin::of(&daemon, &headers);
    let updated = edit(&daemon, name, move |name, head| {
        let url = changed(find(head, name, &qualifier)?, fields.clone())?;
        Ok(store(head, &origin, name, qualifier.key(), url))
    });
    updated.await
}

pub async fn get(
    State(daemon): Shared,
    Target(name, qualifier): Target,
    headers: HeaderMap,
) -> Outcome<Json<Value>> {
    let origin = Origin::of(&daemon, &headers);
    let described = read(&daemon, name, move |name, head| {
        Ok(Json(describe(&origin, name, &qualifier.key(), &find(&head, name, &qualifier)?)))
    });
    described.await
}

pub async fn list(
    State(daemon): Shared,
    Function(name): Function,
    Parameters(paging): Parameters<Paging>,
    headers: HeaderMap,
) -> Outcome<Json<Value>> {
    let origin = Origin::of(&daemon, &headers);
    let page = read(&daemon, name, move |name, head| {
        // Clients take an empty marker for the end.
        let urls = head.properties.urls.iter().map(|entry| (format!(":{}", entry.0), entry));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_under_the_domain_if_clients_can_use_that() {
        let url = |domain: Option<&str>, name: &str, alias| {
            let url_domain = domain.map(String::from);
            Origin { scheme: "http", host: "[::1]:80".into(), url_domain }
                .url_of(&name.parse().unwrap(), alias)
        };
        assert_eq!(url(Some("fn.example"), "a", "live"), "http://live.a.fn.example:80/");
        assert_eq!(url(Some("fn.example"), "A", ""), "http://[::1]:80/fn/A/");
        assert_eq!(url(None, "a", "live"), "http://[::1]:80/fn/a:live/");
    }
}
