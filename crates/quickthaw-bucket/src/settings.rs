//! The environment variables that name a bucket, and bound its cache. Their names are public.

use std::ops::RangeInclusive;
use std::time::Duration;

use quickthaw_sys::Problem;

type Result<T> = std::result::Result<T, Problem>;

#[derive(Clone, Debug, Default)]
pub struct Location {
    pub bucket: String,
    /// Empty, or ending in `/`.
    pub prefix: String,
    /// For one request, besides the time for its bytes.
    pub timeout: Duration,
}

pub(crate) fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().trim().to_owned();
    (!value.is_empty()).then_some(value)
}

pub fn number(name: &str, default: u64, range: RangeInclusive<u64>) -> Result<u64> {
    let Some(text) = variable(name) else { return Ok(default) };
    text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
        let (least, most) = range.into_inner();
        Problem::new(format!("{name} is {text:?}, and must be a number from {least} to {most}"))
    })
}

/// The bucket and the prefix.
fn parse_url(url: &str) -> Option<(String, String)> {
    let is_plain = |part: &str| {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        part.bytes().all(allowed) && !["", ".", ".."].contains(&part)
    };
    let mut parts = url.strip_prefix("s3://")?.trim_end_matches('/').split('/');
    parts.clone().all(is_plain).then_some(())?;
    Some((parts.next()?.to_owned(), parts.flat_map(|part| [part, "/"]).collect()))
}

impl Location {
    /// `None` unless `QUICKTHAW_STORE` is set.
    pub fn from_environment() -> Result<Option<Self>> {
        let Some(url) = variable("QUICKTHAW_STORE") else { return Ok(None) };
        let (bucket, prefix) = parse_url(&url).ok_or_else(|| {
            Problem::new(format!(
                "QUICKTHAW_STORE is {url:?}, which is not s3://BUCKET[/PREFIX] in letters, digits, \
                 '-', '_' and '.'"
            ))
            .advise("a server's address goes into AWS_ENDPOINT_URL")
        })?;
        let timeout = Duration::from_secs(number("QUICKTHAW_STORE_TIMEOUT", 5, 1..=300)?);
        Ok(Some(Self { bucket, prefix, timeout }))
    }

    pub fn url(&self) -> String {
        format!("s3://{}/{}", self.bucket, self.prefix)
    }

    /// What a host calls the folder with its cache.
    pub fn folder_name(&self) -> String {
        blake3::hash(self.url().as_bytes()).to_hex()[..16].into()
    }
}

/// The limit of a host's cache, in bytes.
pub fn cache_limit() -> Result<u64> {
    Ok(number("QUICKTHAW_CACHE_MIB", 20 << 10, 1..=1 << 30)? << 20)
}

/// Whether guests may start before all their pages have arrived.
pub fn is_on_demand() -> Result<bool> {
    Ok(number("QUICKTHAW_ON_DEMAND", 1, 0..=1)? == 1)
}

#[cfg(test)]
mod tests {
    use super::parse_url;

    #[test]
    fn urls() {
        assert_eq!(parse_url("s3://b"), Some(("b".into(), String::new())));
        assert_eq!(parse_url("s3://b/x/y.z/"), Some(("b".into(), "x/y.z/".into())));
        for wrong in ["b", "s3://", "s3:///x", "s3://b//x", "s3://b/../x", "s3://k:s@b", "http://b"]
        {
            assert_eq!(parse_url(wrong), None, "{wrong}");
        }
    }
}
