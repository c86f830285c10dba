//! Where the page cache takes large folios. One of 2 MiB costs a thirtieth of the CPU time of its
//! pages one by one, and reaches the disk as one segment.

const EXT4: i64 = 0xef53;
const OVERLAY: i64 = 0x794c7630;
const XFS: i64 = 0x58465342;

/// The kernel offers no way to ask. Beneath an overlay, ext4 is assumed.
pub(crate) fn are_large_on(file_system: i64) -> bool {
    are_large(file_system, rustix::system::uname().release().to_bytes())
}

fn are_large(file_system: i64, release: &[u8]) -> bool {
    let mut numbers = release.split(|byte| !byte.is_ascii_digit());
    let mut next = || str::from_utf8(numbers.next()?).ok()?.parse::<u32>().ok();
    let since = match file_system {
        XFS => (5, 18),
        EXT4 | OVERLAY => (6, 16),
        _ => return false,
    };
    next().zip(next()) >= Some(since)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_depends_on_the_file_system_and_the_kernel() {
        let releases = ["6.8.0-45-generic", "6.16-rc1", "7.0.1", "junk"].map(str::as_bytes);
        assert_eq!(releases.map(|it| are_large(EXT4, it)), [false, true, true, false]);
        assert_eq!(releases.map(|it| are_large(XFS, it)), [true, true, true, false]);
        assert_eq!(releases.map(|it| are_large(0x65735546, it)), [false; 4]);
    }
}
