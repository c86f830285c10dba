//! CreateFunction, UpdateFunctionCode and UpdateFunctionConfiguration. They check all that they
//! can, answer at once, and leave the build to [`crate::updates`].

use std::io::Write;
use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Extension, State};
use axum::http::StatusCode;
use quickthaw_store::{Config, LambdaFields, Name, Origin, Qualifier, Zip};
use quickthaw_vm::network::Network;
use serde_json::Value;
use tempfile::NamedTempFile;

use super::configuration::{self, check_architecture};
use super::fields::{Fields, unsupported};
use super::layers::{self, parse_version_arn};
use super::properties::check_tags;
use super::target::{Function, Target, newest};
use super::view::View;
use crate::access::intake::Spooled;
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::routes::Shared;
use crate::updates::{self, Base, Order, check_unchanged};

// Lambda's defaults.
const MEMORY_MIB: u32 = 128;
const TIMEOUT_SECONDS: u32 = 3;

pub async fn create(
    State(daemon): Shared,
    Extension(body): Extension<Spooled>,
) -> Outcome<(StatusCode, Json<Value>)> {
    let create = |daemon: &Arc<Daemon>, mut fields: Fields| {
        let name = Target::parse(&fields.need::<String>("FunctionName")?, None)?.unqualified()?;
        if fields.choice("PackageType", &["Zip", "Image"])?.is_some_and(|it| it != "Zip") {
            return Err(unsupported("PackageType Image", "give the image to `quickthaw deploy`"));
        }
        let config = Config {
            memory_mib: MEMORY_MIB,
            timeout_seconds: TIMEOUT_SECONDS,
            network: daemon.settings.create_network.then(Network::default),
            ..Config::default()
        };
        let tags = fields.take("Tags")?.unwrap_or_default();
        check_tags(&tags)?;
        let mut order = Order::new(name, Base::Nothing { tags }, config, LambdaFields::default());
        let mut code = fields.object("Code")?.unwrap_or_default();
        set_code(daemon, &mut order, &code.zip()?)?;
        configure(daemon, &mut order, &mut fields)?;
        check_architecture(&mut fields)?;
        order.pins = fields.flag("Publish")?;
        code.finish().and(fields.finish())?;
        if order.config.runtime.is_none() || order.config.handler.is_none() {
            return Err(Failure::invalid("a function from a zip needs a Runtime and a Handler"));
        }
        start(daemon, order)
    };
    let created = daemon.blocking(move |daemon| Fields::with_large(body, |it| create(daemon, it)));
    Ok((StatusCode::CREATED, created.await?))
}

pub async fn update_code(
    State(daemon): Shared,
    Function(name): Function,
    Extension(body): Extension<Spooled>,
) -> Outcome<Json<Value>> {
    let update = move |daemon: &Arc<Daemon>, mut fields: Fields| {
        let mut order = unchanged(daemon, name, &mut fields)?;
        if order.config.runtime.is_none() {
            return Err(Failure::invalid("the function is a container image, and takes no zip"));
        }
        set_code(daemon, &mut order, &fields.zip()?)?;
        check_architecture(&mut fields)?;
        order.pins = fields.flag("Publish")?;
        let is_dry_run = fields.flag("DryRun")?;
        fields.finish()?;
        if is_dry_run {
            let head = newest(daemon, &order.name)?;
            let latest = Qualifier::Latest;
            let view = View::find(daemon, &head, &order.name, &latest)?;
            return Ok(Json(view.describe(&order.name, &latest, &head.properties)));
        }
        if matches!(order.base, Base::FailedCreation) {
            let arns = order.lambda.layers.iter().map(|(arn, _)| arn.clone()).collect();
            set_layers(daemon, &mut order, arns)?;
        }
        start(daemon, order)
    };
    daemon.blocking(move |daemon| Fields::with_large(body, |it| update(daemon, it))).await
}

pub async fn update_configuration(
    State(daemon): Shared,
    Function(name): Function,
    body: Bytes,
) -> Outcome<Json<Value>> {
    let mut fields = Fields::parse(&body)?;
    let updated = daemon.blocking(move |daemon| {
        let mut order = unchanged(daemon, name, &mut fields)?;
        if matches!(order.base, Base::FailedCreation) {
            return Err(Failure::conflict("its creation failed, so update its code or delete it"));
        }
        if daemon.pool.resolve(&order.name, None)?.origin()? == Origin::Vm {
            return Err(Failure::conflict(
                "it holds the state of a VM, which an update would lose",
            ));
        }
        let before = order.config.clone();
        configure(daemon, &mut order, &mut fields)?;
        fields.finish()?;
        let has_other_code = order.layers.is_some()
            || order.config.runtime.is_some()
            || order.config.handler != before.handler;
        if before.runtime.is_none() && has_other_code {
            return Err(Failure::invalid("a container image takes no Runtime, Handler or Layers"));
        }
        start(daemon, order)
    });
    updated.await
}

/// An order that would build the function as it is.
fn unchanged(daemon: &Daemon, name: Name, fields: &mut Fields) -> Outcome<Order> {
    let head = newest(daemon, &name)?;
    check_unchanged(&head, &name, head.current())?;
    if let Some(update) = head.properties.update.clone().filter(|_| head.current().is_none()) {
        fields.check_revision(&View::unbuilt(&update).revision(&name))?;
        return Ok(Order::new(name, Base::FailedCreation, update.config, update.lambda));
    }
    let manifest = daemon.registry.manifest(&name, None)?;
    fields.check_revision(&View::stored(&manifest).revision(&name))?;
    let lambda = manifest.lambda.clone().unwrap_or_default();
    let base = Base::Version(manifest.version);
    Ok(Order::new(name, base, manifest.config.clone(), lambda))
}

fn set_code(daemon: &Daemon, order: &mut Order, zip: &[u8]) -> Outcome<()> {
    order.lambda.code = Some(Zip::of(zip));
    order.code.insert(NamedTempFile::new_in(&daemon.uploads)?).write_all(zip)?;
    Ok(())
}

fn configure(daemon: &Daemon, order: &mut Order, fields: &mut Fields) -> Outcome<()> {
    let arns = configuration::apply(fields, &mut order.config, &mut order.lambda)?;
    order.config.validate().map_err(Failure::invalid)?;
    // The function has its own copy of these, even if they have been deleted since.
    let present = order.lambda.layers.iter().map(|(arn, _)| arn);
    match arns.filter(|arns| arns.is_empty() || !present.eq(arns)) {
        Some(arns) if !arns.is_empty() || order.config.runtime.is_some() => {
            set_layers(daemon, order, arns)
        }
        _ => Ok(()),
    }
}

fn set_layers(daemon: &Daemon, order: &mut Order, arns: Vec<String>) -> Outcome<()> {
    order.lambda.layers.clear();
    let versions = order.layers.insert(Vec::new());
    for arn in arns {
        let (name, number) = parse_version_arn(&arn)?;
        order.lambda.layers.push((arn, layers::find(daemon, &name, number)?.zip));
        versions.push((name, number));
    }
    Ok(())
}

fn start(daemon: &Arc<Daemon>, order: Order) -> Outcome<Json<Value>> {
    let name = order.name.clone();
    let (update, properties) = updates::start(daemon, order)?;
    let qualifier = Qualifier::from(update.pins.then_some(update.number));
    Ok(Json(View::unbuilt(&update).describe(&name, &qualifier, &properties)))
}
