//! Why a request was refused, in the shape of Lambda's errors. Every route uses it.

use std::fmt::Display;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use quickthaw_functions::Error;
use serde_json::json;

#[derive(Debug)]
pub struct Failure {
    pub status: StatusCode,
    /// The exception that an AWS client raises.
    kind: &'static str,
    pub message: String,
}

pub type Outcome<T> = Result<T, Failure>;

impl Failure {
    pub fn new(status: StatusCode, kind: &'static str, message: impl Display) -> Self {
        Self { status, kind, message: message.to_string() }
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "InvalidParameterValueException", message)
    }

    pub fn unreadable(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "InvalidRequestContentException", message)
    }

    pub fn not_found(message: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, "ResourceNotFoundException", message)
    }

    pub fn too_slow() -> Self {
        let message = "the request's body came too slowly";
        Self::new(StatusCode::REQUEST_TIMEOUT, "RequestTimeoutException", message)
    }

    pub fn conflict(message: impl Display) -> Self {
        Self::new(StatusCode::CONFLICT, "ResourceConflictException", message)
    }

    pub fn too_large(what: &str, limit: usize) -> Self {
        let message = format!("{what} is over the limit of {limit} bytes");
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "RequestTooLargeException", message)
    }

    pub fn throttled(message: impl Display) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "TooManyRequestsException", message)
    }

    pub fn internal(message: impl Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "ServiceException", message)
    }

    pub fn draining() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "ServiceException", "the daemon is stopping")
    }
}

/// An error with its causes.
pub fn explain(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = explain(&error);
        match error {
            Error::NotFound(_) | Error::NoSuchVersion(..) => Self::not_found(message),
            Error::Invalid(_) | Error::Function { .. } | Error::Tool { .. } => {
                Self::invalid(message)
            }
            Error::Incompatible { .. } => Self::conflict(message),
            _ if error.is_unavailable() => Self::conflict(message),
            _ => Self::internal(message),
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::internal(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let Self { status, kind, message } = self;
        if status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!(cause = message, "a request failed");
        }
        let blame = if status.is_server_error() { "Service" } else { "User" };
        let body = Json(json!({ "Type": blame, "message": message }));
        let mut response = (status, [("x-amzn-errortype", kind)], body).into_response();
        let advice = match status {
            StatusCode::TOO_MANY_REQUESTS => Some((header::RETRY_AFTER, "1")),
            // This makes a browser ask for the secret.
            StatusCode::UNAUTHORIZED => {
                Some((header::WWW_AUTHENTICATE, "Basic realm=\"quickthaw\""))
            }
            _ => None,
        };
        let advice = advice.map(|(name, value)| (name, HeaderValue::from_static(value)));
        response.headers_mut().extend(advice);
        response
    }
}
