//! Which releases of Firecracker run functions.

pub const SUPPORTED: &str = "1.16.1 to 1.17";

/// Earlier releases can lose vsock connections after a restore.
const OLDEST: [u32; 3] = [1, 16, 1];
const NEWEST_MINOR: u32 = 17;

#[derive(Debug, PartialEq, Eq)]
enum Support {
    Known,
    /// Its API stays compatible, and a deploy checks its snapshot by restoring it.
    Newer,
    Refused,
}

/// Fails with the reason. A newer release is warned of when it `is_chosen`, and not at each restore.
pub fn check(version: &str, is_chosen: bool) -> Result<(), String> {
    match support(version) {
        Support::Refused => return Err(format!("Firecracker {version} is not supported")),
        Support::Newer if is_chosen => {
            tracing::warn!("trying Firecracker {version}; the known releases are {SUPPORTED}");
        }
        Support::Newer | Support::Known => {}
    }
    Ok(())
}

fn support(version: &str) -> Support {
    let numbers = version.split(['.', '-']).map_while(|part| part.parse::<u32>().ok());
    match numbers.collect::<Vec<_>>()[..] {
        [1, minor, patch, ..] if [1, minor, patch] >= OLDEST => {
            if minor <= NEWEST_MINOR {
                Support::Known
            } else {
                Support::Newer
            }
        }
        _ => Support::Refused,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn newer_releases_are_tried_and_older_or_incompatible_ones_refused() {
        for version in ["1.16.1", "1.16.10", "1.17.0-dev", "1.17.3"] {
            assert_eq!(support(version), Support::Known, "{version}");
        }
        assert_eq!(support("1.18.0"), Support::Newer);
        for version in ["1.16.0", "1.16.0-dev", "1.9.9", "2.0.0", "1.17", "unknown"] {
            assert!(check(version, true).unwrap_err().contains(version));
        }
    }
}
