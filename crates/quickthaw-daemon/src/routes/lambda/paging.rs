//! Lists that come in pages.

use std::num::NonZeroU16;

use axum::Json;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::failure::Outcome;

/// Lambda's limit.
const MAX_PAGE: usize = 50;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Paging {
    /// The key of the last item that the client has.
    pub marker: Option<String>,
    max_items: Option<NonZeroU16>,
}

impl Paging {
    pub fn size(&self) -> usize {
        self.max_items.map_or(MAX_PAGE, |size| MAX_PAGE.min(size.get().into()))
    }

    /// `items` are in the order of their keys. `describe` may leave one out.
    pub fn page<T>(
        &self,
        field: &str,
        items: impl IntoIterator<Item = (String, T)>,
        describe: impl FnMut(T) -> Outcome<Option<Value>>,
    ) -> Outcome<Json<Value>> {
        let rest = items.into_iter().filter(|(key, _)| Some(key) > self.marker.as_ref());
        self.next_page(field, rest, describe)
    }

    /// Like [`Self::page`], for items that all come after the marker.
    pub fn next_page<T>(
        &self,
        field: &str,
        rest: impl Iterator<Item = (String, T)>,
        mut describe: impl FnMut(T) -> Outcome<Option<Value>>,
    ) -> Outcome<Json<Value>> {
        let mut page = Vec::new();
        let mut last = String::new();
        for (key, item) in rest {
            let Some(item) = describe(item)? else { continue };
            if page.len() == self.size() {
                return Ok(Json(json!({ field: page, "NextMarker": last })));
            }
            page.push(item);
            last = key;
        }
        Ok(Json(json!({ field: page })))
    }
}

/// Sorts as the number does.
pub fn key(number: u64) -> String {
    format!("{number:020}")
}
