//! The calls of AWS Lambda's API, as botocore's service model has them.

mod aliases;
mod catalog;
mod changes;
pub mod configuration;
mod event_settings;
pub mod fields;
mod invoke;
mod layers;
mod paging;
mod policy;
mod properties;
pub mod target;
mod urls;
mod versions;
mod view;

use std::sync::Arc;

use axum::Router;
use axum::http::Method;
use axum::routing::{delete, get, post, put};

pub use self::invoke::{request, respond, wants_log};
use crate::daemon::Daemon;

const FUNCTIONS: &str = "/2015-03-31/functions";
/// As older clients spell it.
const FUNCTIONS_WITH_SLASH: &str = "/2015-03-31/functions/";
const CODE: &str = "/2015-03-31/functions/{name}/code";
const LAYER_VERSIONS: &str = "/2018-10-31/layers/{name}/versions";

pub fn router() -> Router<Arc<Daemon>> {
    let of_function = |date, rest| format!("/{date}/functions/{{name}}{rest}");
    let original = |rest| of_function("2015-03-31", rest);
    Router::new()
        .route(FUNCTIONS, get(catalog::list).post(changes::create))
        .route(FUNCTIONS_WITH_SLASH, get(catalog::list).post(changes::create))
        .route(&original(""), get(catalog::get).delete(versions::delete))
        .route(&original("/invocations"), post(invoke::invoke))
        .route(CODE, put(changes::update_code))
        .route(
            &original("/configuration"),
            get(catalog::configuration).put(changes::update_configuration),
        )
        .route(&original("/versions"), get(versions::list).post(versions::publish))
        .route(&original("/aliases"), get(aliases::list).post(aliases::create))
        .route(
            &original("/aliases/{alias}"),
            get(aliases::get).put(aliases::update).delete(aliases::delete),
        )
        .route(&original("/policy"), get(policy::get).post(policy::add))
        .route(&original("/policy/{statement}"), delete(policy::remove))
        .route(
            "/2017-03-31/tags/{name}",
            get(properties::tags).post(properties::tag).delete(properties::untag),
        )
        .route(
            &of_function("2017-10-31", "/concurrency"),
            put(properties::limit).delete(properties::unlimit),
        )
        .route(
            &of_function("2019-09-25", "/event-invoke-config"),
            get(event_settings::get)
                .put(event_settings::put)
                .post(event_settings::update)
                .delete(event_settings::delete),
        )
        .route(&of_function("2019-09-25", "/event-invoke-config/list"), get(event_settings::list))
        .route(&of_function("2019-09-30", "/concurrency"), get(properties::concurrency))
        .route(&of_function("2020-06-30", "/code-signing-config"), get(properties::code_signing))
        .route(
            &of_function("2021-10-31", "/url"),
            get(urls::get).post(urls::create).put(urls::update).delete(urls::delete),
        )
        .route(&of_function("2021-10-31", "/urls"), get(urls::list))
        .route("/2018-10-31/layers", get(layers::list))
        .route(LAYER_VERSIONS, get(layers::list_versions).post(layers::publish))
        .route(&format!("{LAYER_VERSIONS}/{{number}}"), get(layers::get).delete(layers::delete))
}

pub fn takes_zip(method: &Method, route: &str) -> bool {
    match route {
        FUNCTIONS | FUNCTIONS_WITH_SLASH | LAYER_VERSIONS => method == Method::POST,
        route => route == CODE && method == Method::PUT,
    }
}
