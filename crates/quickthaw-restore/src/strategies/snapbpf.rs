//! SnapBPF: offsets only, read in place into the shared page cache, earliest range first.

use quickthaw_prefetch::loader::Pace;
use quickthaw_prefetch::plan::{Method, Plan};
use quickthaw_prefetch::record::bpf::CacheFills;
use quickthaw_vm::Memory;

use super::definition::Definition;
use super::settings::Settings;
use crate::error::Result;
use crate::recipe::{Load, Recipe};
use crate::record::Recording;
use crate::snapshot::{MEMORY, Snapshot};

#[derive(Debug)]
pub struct SnapBpf;

impl Definition for SnapBpf {
    fn name(&self) -> &'static str {
        "snapbpf"
    }

    fn recipe(&self, snapshot: &Snapshot, _: &Settings) -> Result<Recipe> {
        let profile = match snapshot.profile(Recording::Exact) {
            Ok(profile) => profile,
            Err(error) => return Ok(Recipe::fallback(&error)),
        };
        let mut plan =
            Plan::contiguous(&profile.extents_of(MEMORY).collect::<Vec<_>>(), 0).chunked(512);
        plan.requests.iter_mut().for_each(|request| request.method = Method::InKernel);
        let load = Load {
            sources: snapshot.sources(None)?,
            plan,
            when_idle: Plan::default(),
            pace: Pace::UNPACED,
        };
        let fallback = (profile.recorder != CacheFills::NAME).then(|| {
            format!("the profile comes from the {} recorder, and not from eBPF", profile.recorder)
        });
        Ok(Recipe {
            load: Some(load),
            memory: Memory::PreferLayered(snapshot.fresh_mapping()),
            warnings: fallback.into_iter().collect(),
            ..Recipe::default()
        })
    }
}
