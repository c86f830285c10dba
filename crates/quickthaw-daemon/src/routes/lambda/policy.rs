//! Resource policies. Tools write them along with a URL. They are given back, and grant nothing.

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::fields::{Fields, stale_revision};
use super::target::{Target, edit, read};
use super::view::revision;
use crate::failure::{Failure, Outcome};
use crate::routes::{Parameters, Segment, Shared};

/// A field of AddPermission, and the operator and the key of its condition.
const CONDITIONS: [(&str, &str, &str); 5] = [
    ("SourceArn", "ArnLike", "AWS:SourceArn"),
    ("SourceAccount", "StringEquals", "AWS:SourceAccount"),
    ("EventSourceToken", "StringEquals", "lambda:EventSourceToken"),
    ("PrincipalOrgID", "StringEquals", "aws:PrincipalOrgID"),
    ("FunctionUrlAuthType", "StringEquals", "lambda:FunctionUrlAuthType"),
];

#[derive(Deserialize)]
pub struct Path {
    statement: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Expected {
    revision_id: Option<String>,
}

fn document(statements: &[Value]) -> String {
    json!({ "Version": "2012-10-17", "Id": "default", "Statement": statements }).to_string()
}

fn statement(mut fields: Fields, resource: String) -> Outcome<Value> {
    let principal = match fields.need::<String>("Principal")? {
        anyone if anyone == "*" => json!(anyone),
        service if service.ends_with(".amazonaws.com") => json!({ "Service": service }),
        account => json!({ "AWS": account }),
    };
    let mut statement = json!({
        "Sid": fields.need::<String>("StatementId")?,
        "Effect": "Allow",
        "Principal": principal,
        "Action": fields.need::<String>("Action")?,
        "Resource": resource,
    });
    for (field, operator, key) in CONDITIONS {
        if let Some(value) = fields.take::<String>(field)? {
            statement["Condition"][operator][key] = value.into();
        }
    }
    if let Some(value) = fields.take::<bool>("InvokedViaFunctionUrl")? {
        statement["Condition"]["Bool"]["lambda:InvokedViaFunctionUrl"] = value.to_string().into();
    }
    fields.finish().map(|()| statement)
}

pub async fn add(
    State(daemon): Shared,
    Target(name, qualifier): Target,
    body: Bytes,
) -> Outcome<(StatusCode, Json<Value>)> {
    let fields = Fields::parse(&body)?;
    let added = edit(&daemon, name, move |name, head| {
        if !qualifier.key().is_empty() {
            head.main_number(name, &qualifier)?;
        }
        let statements = head.properties.policies.entry(qualifier.key()).or_default();
        let mut fields = fields.clone();
        fields.check_revision(&revision(&document(statements)))?;
        let new = statement(fields, name.qualified_arn(&qualifier))?;
        if statements.iter().any(|old| old["Sid"] == new["Sid"]) {
            // Terraform looks for these words.
            let id = new["Sid"].as_str().unwrap_or_default();
            return Err(Failure::conflict(format!(
                "The statement id ({id:.100}) provided already exists"
            )));
        }
        statements.push(new.clone());
        Ok(Json(json!({ "Statement": new.to_string() })))
    });
    Ok((StatusCode::CREATED, added.await?))
}

pub async fn get(State(daemon): Shared, Target(name, qualifier): Target) -> Outcome<Json<Value>> {
    let policy = read(&daemon, name, move |name, head| {
        let none = || Failure::not_found(format!("{name} has no such policy"));
        Ok(document(head.properties.policies.get(&qualifier.key()).ok_or_else(none)?))
    });
    let policy = policy.await?;
    Ok(Json(json!({ "RevisionId": revision(&policy), "Policy": policy })))
}

pub async fn remove(
    State(daemon): Shared,
    Target(name, qualifier): Target,
    Segment(Path { statement }): Segment<Path>,
    Parameters(Expected { revision_id }): Parameters<Expected>,
) -> Outcome<StatusCode> {
    let removed = edit(&daemon, name, move |name, head| {
        let policies = &mut head.properties.policies;
        let statements = policies.entry(qualifier.key()).or_default();
        if revision_id.as_ref().is_some_and(|id| *id != revision(&document(statements))) {
            return Err(stale_revision());
        }
        let none = || Failure::not_found(format!("{name} has no statement {statement:.100}"));
        let index = statements.iter().position(|it| it["Sid"] == *statement).ok_or_else(none)?;
        statements.remove(index);
        policies.retain(|_, statements| !statements.is_empty());
        Ok(StatusCode::NO_CONTENT)
    });
    removed.await
}
