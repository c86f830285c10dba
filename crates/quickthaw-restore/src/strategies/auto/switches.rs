//! The settings of `auto`. All are on by default, unless they override a choice.

use crate::strategies::settings::Setting;

/// Zero regions are anonymous memory.
pub const REGIONS: Setting = Setting::Switch("regions");
/// Overrides the choice between a packed copy and reading in place.
pub const PACKED: Setting = Setting::Switch("packed");
/// Under KVM, pages get the size that costs least.
pub const WEIGH: Setting = Setting::Switch("weigh");
pub const HUGE_FOLIOS: Setting = Setting::Switch("huge-folios");
pub const HUGE_ZEROS: Setting = Setting::Switch("huge-zeros");
pub const PRIVATE_HUGE: Setting = Setting::Switch("private-huge");
/// Overrides the choice between the fastest start and the least private memory.
pub const SHARE: Setting = Setting::Switch("share");
/// Page tables are filled ahead of the guest.
pub const POPULATE: Setting = Setting::Switch("populate");
/// With that, the pages that every recorded run wrote are copied ahead too.
pub const COPY_AHEAD: Setting = Setting::Switch("copy-ahead");
/// KVM's own tables are filled too.
pub const PRE_FAULT: Setting = Setting::Switch("pre-fault");
pub const SECOND_TIER: Setting = Setting::Switch("second-tier");
/// The kernel's readahead is replaced by one that follows the guest's misses.
pub const FOLLOW: Setting = Setting::Switch("follow");

pub const ALL: [Setting; 12] = [
    REGIONS,
    PACKED,
    WEIGH,
    HUGE_FOLIOS,
    HUGE_ZEROS,
    PRIVATE_HUGE,
    SHARE,
    POPULATE,
    COPY_AHEAD,
    PRE_FAULT,
    SECOND_TIER,
    FOLLOW,
];
