//! Why a request was refused, in the shape of Lambda's errors. Every route uses it.

use std::fmt::Display;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use quickthaw_functions::{Error, FunctionError};
use quickthaw_sys::{Hint, Hinted, explain};
use serde_json::json;

#[derive(Clone, Debug)]
pub struct Failure {
    pub status: StatusCode,
    /// The exception that an AWS client raises.
    kind: &'static str,
    pub message: String,
    hint: Option<Hint>,
    /// What was asked for is still being built.
    pub is_pending: bool,
    /// A stored file of what was asked for is damaged or missing.
    pub is_damage: bool,
}

pub type Outcome<T> = Result<T, Failure>;

impl Failure {
    pub fn new(status: StatusCode, kind: &'static str, message: impl Display) -> Self {
        let message = message.to_string();
        Self { status, kind, message, hint: None, is_pending: false, is_damage: false }
    }

    #[must_use]
    pub fn with_hint(self, hint: Option<Hint>) -> Self {
        Self { hint, ..self }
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

    /// The function has given no usable answer to a request for its URL.
    pub fn bad_gateway(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, "FunctionException", message)
    }

    pub fn unavailable(message: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "ServiceException", message)
    }

    pub fn draining() -> Self {
        Self::unavailable("the daemon is stopping")
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let is_pending = matches!(error, Error::Store(quickthaw_store::Error::Pending(_)));
        let is_damage = match &error {
            Error::Store(quickthaw_store::Error::MissingFolder(..)) => true,
            Error::Store(quickthaw_store::Error::Stored(error)) => error.is_damage(),
            _ => false,
        };
        Self { is_pending, is_damage, hint: error.hint(), ..kind_of(&error)(explain(&error)) }
    }
}

fn kind_of(error: &Error) -> fn(String) -> Failure {
    use quickthaw_store::Error::{
        Image, NoClones, NoEarlierVersion, NoRoomForVolume, NoSuchAlias, NoSuchLayer,
        NoSuchVersion, NoVolume, NotCreated, NotFound, Overtaken, Pending, TooManyProperties, Vmm,
        VolumeBusy, VolumeDeployed, VolumeExists, VolumeInFleet, VolumeShrinks,
    };
    use quickthaw_vm::Error::Unavailable;
    match error {
        Error::Store(
            NotFound(_) | NoSuchVersion(..) | NoSuchAlias(..) | NoSuchLayer(..) | NoVolume(_),
        ) => Failure::not_found,
        Error::Store(Pending(_) | NotCreated(..) | Overtaken | NoEarlierVersion(..)) => {
            Failure::conflict
        }
        Error::NotCurrent { .. }
        | Error::Store(
            NoClones(_)
            | NoRoomForVolume { .. }
            | VolumeBusy(_)
            | VolumeDeployed(_)
            | VolumeExists(_),
        ) => Failure::conflict,
        Error::Crowded(_) => Failure::throttled,
        Error::Config(_)
        | Error::TooManySamples(_)
        | Error::NoRequest { .. }
        | Error::Event(_)
        | Error::Function { .. }
        | Error::Store(TooManyProperties(_) | VolumeInFleet | VolumeShrinks(..)) => {
            Failure::invalid
        }
        Error::Image(error) | Error::Store(Image(error)) if error.is_users_fault() => {
            Failure::invalid
        }
        Error::Image(error) if error.is_unavailable() => Failure::conflict,
        Error::Incompatible { .. }
        | Error::SharedGenerators(_)
        | Error::Vm(Unavailable { .. })
        | Error::Store(Vmm(Unavailable { .. })) => Failure::conflict,
        Error::OnlyInSnapshot { source, .. } | Error::WithLikelyCause { error: source, .. } => {
            kind_of(source)
        }
        _ => Failure::internal,
    }
}

impl From<&FunctionError> for Failure {
    fn from(error: &FunctionError) -> Self {
        let mut failure = Self::bad_gateway(error);
        if error.is_timeout() {
            failure.status = StatusCode::GATEWAY_TIMEOUT;
        }
        failure
    }
}

impl From<quickthaw_store::Error> for Failure {
    fn from(error: quickthaw_store::Error) -> Self {
        Error::from(error).into()
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::internal(explain(&error))
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)?;
        // Lambda's errors have no field for it.
        self.hint.iter().try_for_each(|hint| write!(f, "\nhint: {hint}"))
    }
}

impl std::error::Error for Failure {}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let message = self.to_string();
        let Self { status, kind, .. } = self;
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
