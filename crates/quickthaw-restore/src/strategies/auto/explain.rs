//! What a restore with `auto` would do now, each decision with its reason.

use quickthaw_pages::frame::Codec;
use quickthaw_prefetch::pages::PAGES_PER_HUGE;
use quickthaw_prefetch::plan::Method;
use quickthaw_prefetch::tuning::EXTRA_PRIVATE_BYTES;
use quickthaw_sys::OrLog;
use quickthaw_sys::limits::{Limits, memory_budget};
use quickthaw_vm::inject;
use quickthaw_vm::layout::Layout;

use super::choice::{Choice, costs_of};
use super::classify::MemoryMap;
use super::planning::Planned;
use super::settings::AutoSettings;
use crate::frames::FrameList;
use crate::record::Recording;
use crate::snapshot::Snapshot;

impl Choice {
    pub fn explain(&self, snapshot: &Snapshot) -> Vec<String> {
        let planned =
            snapshot.profile(Recording::Exact).or_log("explain a plan").and_then(|profile| {
                let settings = AutoSettings::DEFAULT;
                Planned::anew(snapshot, &profile, settings, memory_budget(), &mut Vec::new())
                    .or_log("make a plan to explain")
            });
        let (maps, frames) = planned.map(|planned| (planned.maps, planned.frames)).unzip();
        let is_weighed = maps.as_ref().is_some_and(|maps| maps.sharing.is_some());
        let mut lines = self.reasons(is_weighed);
        if let Some(costs) = costs_of(snapshot) {
            lines.push(format!("this host's KVM was measured at {costs}"));
            let lacks = [
                (costs.has_huge_pages, "there are no huge pages"),
                (costs.has_huge_folios, "the file system has no huge folios"),
                (costs.can_pre_fault, "KVM's tables cannot be filled ahead of the guest"),
            ];
            lines.extend(lacks.into_iter().filter(|(has, _)| !has).map(|(_, lack)| lack.into()));
        }
        if let Some(maps) = maps {
            lines.push(loading(&maps.alone));
            lines.extend(frames.flatten().map(|frames| compression(&frames.list)));
            if let Some(sharing) = &maps.sharing {
                lines.push(format!("a clone gets {}", backings(&maps.alone)));
                lines.push(format!(
                    "once memory is short, or clones hold {} MiB more than they must, it gets {}",
                    EXTRA_PRIVATE_BYTES >> 20,
                    backings(sharing)
                ));
            }
        }
        if !Limits::own().memory().holds_guest(snapshot.memory_seal.stamp.size) {
            let reason = Layout::MEMORY_IS_SHORT;
            lines.push(format!("here it gets no huge pages or packed copy, because {reason}"));
        }
        let mapping = if inject::is_allowed() {
            "zero regions are anonymous memory, and page tables are filled ahead of the guest"
        } else {
            "the VMM's mapping is left as it is, because this host forbids ptrace"
        };
        lines.push(mapping.into());
        lines
    }
}

fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / 1e6)
}

fn loading(MemoryMap { plan, .. }: &MemoryMap) -> String {
    let huge = plan.requests.iter().filter(|r| r.method != Method::Readahead).count();
    let bytes = megabytes(plan.bytes());
    let requests = plan.requests.len();
    format!("{bytes} are loaded in {requests} requests, {huge} of them 2 MiB folios")
}

fn compression(FrameList { frames, .. }: &FrameList) -> String {
    let plain = frames.iter().map(|(original, _)| original.pages().bytes()).sum();
    let stored = frames.iter().map(|(_, frame)| u64::from(frame.stored_bytes)).sum();
    let lz4 = frames.iter().filter(|(_, frame)| frame.codec == Codec::Lz4).count();
    format!(
        "unless they are cached, {} come from {} of frames, {} with zstd and {lz4} with LZ4",
        megabytes(plain),
        megabytes(stored),
        frames.len() - lz4,
    )
}

fn backings(map: &MemoryMap) -> String {
    let estimate = map.estimate.unwrap_or_default();
    format!(
        "{} shared and {} private huge pages, and {} of other pages ready for writing: {} of its own, \
         for about {:.0?} of reading and {:.0?} of faults",
        map.shared_huge.pages() / PAGES_PER_HUGE,
        map.private_huge.len(),
        megabytes(map.faults.as_ref().map_or(0, |faults| faults.written.bytes())),
        megabytes(map.private_bytes()),
        estimate.reading,
        estimate.faults,
    )
}
