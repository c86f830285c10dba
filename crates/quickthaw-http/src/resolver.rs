//! One name lookup for many requests.
//!
//! ureq resolves before it looks for an idle connection, so each request would ask the name server.
//! `getaddrinfo` has no timeout, so a lookup runs on a thread, and all who need it wait for that one.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Condvar, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use quickthaw_sys::lock;
use ureq::Error;
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::NextTimeout;

/// A name is looked up again after this long. `getaddrinfo` does not tell a record's own lifetime.
pub const MAX_AGE: Duration = Duration::from_secs(5);
/// Old addresses stand in for a lookup that takes longer. A lost DNS packet costs 5 s.
const SLOW_LOOKUP: Duration = Duration::from_millis(250);
/// How long they stand in for lookups that fail.
const MAX_STALE_AGE: Duration = Duration::from_secs(24 * 3600);
/// The capacity of [`ResolvedSocketAddrs`].
const MAX_ADDRESSES: usize = 16;

type Lookup = dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync;

#[derive(Clone)]
pub struct CachingResolver(Arc<Cache>);

struct Cache {
    lookup: Box<Lookup>,
    /// By `HOST:PORT`. Only settings name hosts, so there are few.
    entries: Mutex<HashMap<String, Entry>>,
    lookup_ended: Condvar,
}

#[derive(Default)]
struct Entry {
    /// The last addresses that were found, and when.
    found: Option<(Vec<SocketAddr>, Instant)>,
    /// When the last lookup began.
    asked: Option<Instant>,
    is_pending: bool,
    /// Why the last lookup failed.
    error: Option<Arc<io::Error>>,
}

impl std::fmt::Debug for CachingResolver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("CachingResolver")
    }
}

impl CachingResolver {
    pub fn shared() -> Self {
        static SHARED: LazyLock<CachingResolver> = LazyLock::new(|| {
            CachingResolver::new(|name| {
                #[cfg(test)]
                tests::SYSTEM_LOOKUPS.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
                Ok(name.to_socket_addrs()?.collect())
            })
        });
        SHARED.clone()
    }

    fn new(lookup: impl Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync + 'static) -> Self {
        let lookup = Box::new(lookup);
        Self(Arc::new(Cache { lookup, entries: Mutex::default(), lookup_ended: Condvar::new() }))
    }

    fn addresses(
        &self,
        name: &str,
        now: Instant,
        timeout: NextTimeout,
    ) -> Result<Vec<SocketAddr>, Error> {
        if let Ok(literal) = name.parse() {
            return Ok(vec![literal]);
        }
        let mut entries = lock(&self.0.entries);
        let entry = entries.entry(name.into()).or_default();
        entry.found.take_if(|(_, time)| now - *time > MAX_STALE_AGE);
        let is_due = entry.found.is_none() || entry.asked.is_none_or(|time| now - time > MAX_AGE);
        if is_due && !entry.is_pending {
            let (cache, name) = (self.0.clone(), name.to_owned());
            std::thread::Builder::new()
                .name("lookup".into())
                .spawn(move || cache.update(name, now))?;
            entry.asked = Some(now);
            entry.is_pending = true;
        }

        let mut wait = *timeout.after;
        if let (Some(_), Some(asked)) = (&entry.found, entry.asked) {
            wait = wait.min(asked + SLOW_LOOKUP - now);
        }
        let (entries, _) = (self.0.lookup_ended)
            .wait_timeout_while(entries, wait, |entries| entries[name].is_pending)
            .unwrap_or_else(PoisonError::into_inner);
        match &entries[name] {
            Entry { found: Some((addresses, _)), .. } => Ok(addresses.clone()),
            Entry { is_pending: false, error: Some(error), .. } => {
                Err(io::Error::new(error.kind(), error.clone()).into())
            }
            _ => Err(Error::Timeout(timeout.reason)),
        }
    }
}

impl Cache {
    fn update(&self, name: String, asked: Instant) {
        let result = (self.lookup)(&name);
        let took = asked.elapsed();
        if took > SLOW_LOOKUP {
            tracing::debug!(name, ?took, "a lookup was slow; earlier addresses, if any, stood in");
        }
        if let Err(cause) = &result {
            tracing::debug!(name, %cause, "a lookup failed; earlier addresses, if any, stand in");
        }
        let mut entries = lock(&self.entries);
        let entry = entries.entry(name).or_default();
        entry.is_pending = false;
        match result {
            Ok(addresses) => entry.found = Some((addresses, asked)),
            Err(error) => entry.error = Some(error.into()),
        }
        self.lookup_ended.notify_all();
    }
}

impl Resolver for CachingResolver {
    fn resolve(
        &self,
        url: &Uri,
        config: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, Error> {
        let name = (url.scheme().zip(url.authority()))
            .and_then(|(scheme, authority)| DefaultResolver::host_and_port(scheme, authority))
            .ok_or_else(|| Error::BadUri(url.to_string()))?;
        let found = self.addresses(&name, Instant::now(), timeout)?;
        let mut wanted = self.empty();
        for address in config.ip_family().keep_wanted(found.into_iter()).take(MAX_ADDRESSES) {
            wanted.push(address);
        }
        if wanted.is_empty() { Err(Error::HostNotFound) } else { Ok(wanted) }
    }
}

#[cfg(test)]
pub mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};
    use std::sync::mpsc::{Sender, channel};

    use super::*;

    pub static SYSTEM_LOOKUPS: AtomicU64 = AtomicU64::new(0);

    const LATER: Duration = Duration::from_secs(MAX_AGE.as_secs() + 1);

    /// A resolver whose lookups each wait for the test to give their result.
    struct Scripted {
        resolver: CachingResolver,
        results: Sender<io::Result<u16>>,
        lookups: Arc<AtomicU64>,
        start: Instant,
    }

    impl Scripted {
        fn new() -> Self {
            let (results, given) = channel::<io::Result<u16>>();
            let given = Mutex::new(given);
            let lookups = Arc::new(AtomicU64::new(0));
            let counted = lookups.clone();
            let resolver = CachingResolver::new(move |_| {
                counted.fetch_add(1, Ordering::Relaxed);
                let port = lock(&given).recv().map_err(io::Error::other)??;
                Ok(vec![([127, 0, 0, 1], port).into()])
            });
            Self { resolver, results, lookups, start: Instant::now() }
        }

        fn port(&self, elapsed: Duration) -> Result<u16, Error> {
            let now = self.start + elapsed;
            Ok(self.resolver.addresses("name:1", now, NextTimeout::default())?[0].port())
        }

        /// Ends a lookup that is pending.
        fn answer(&self, result: io::Result<u16>) {
            self.results.send(result).unwrap();
            let Cache { entries, lookup_ended, .. } = &*self.resolver.0;
            drop(lookup_ended.wait_while(lock(entries), |entries| entries["name:1"].is_pending));
        }

        fn lookups(&self) -> u64 {
            self.lookups.load(Ordering::Relaxed)
        }
    }

    #[test]
    fn requests_share_a_lookup_until_it_is_old() {
        let script = Scripted::new();
        std::thread::scope(|scope| {
            for _ in 0..16 {
                scope.spawn(|| assert_eq!(script.port(Duration::ZERO).unwrap(), 1));
            }
            script.results.send(Ok(1)).unwrap();
        });
        assert_eq!(script.port(MAX_AGE).unwrap(), 1);
        assert_eq!(script.lookups(), 1);

        // The old address stands in while the second lookup hangs, and no third begins.
        assert_eq!(script.port(LATER).unwrap(), 1);
        assert_eq!(script.port(LATER * 2).unwrap(), 1);
        script.answer(Ok(2));
        assert_eq!(script.port(LATER).unwrap(), 2);
        assert_eq!(script.lookups(), 2);
    }

    #[test]
    fn old_addresses_stand_in_for_failed_lookups_but_not_for_ever() {
        let script = Scripted::new();
        let fail = || Err(io::Error::other("no name server"));
        script.results.send(Ok(1)).unwrap();
        assert_eq!(script.port(Duration::ZERO).unwrap(), 1);
        assert_eq!(script.port(LATER).unwrap(), 1);
        script.answer(fail());
        assert_eq!(script.port(LATER + MAX_AGE).unwrap(), 1);
        assert_eq!(script.lookups(), 2);

        let too_late = MAX_STALE_AGE + LATER;
        script.results.send(fail()).unwrap();
        assert_eq!(script.port(too_late).unwrap_err().to_string(), "io: no name server");
        script.results.send(Ok(2)).unwrap();
        assert_eq!(script.port(too_late).unwrap(), 2);
    }

    #[test]
    fn a_first_lookup_that_hangs_ends_in_a_timeout_and_an_address_needs_none() {
        let script = Scripted::new();
        let timeout = NextTimeout { after: Duration::from_millis(1).into(), ..Default::default() };
        let resolve = |name| script.resolver.addresses(name, script.start, timeout);
        assert_eq!(resolve("[::1]:7").unwrap()[0].port(), 7);
        assert!(matches!(resolve("name:1"), Err(Error::Timeout(_))));
        script.answer(Ok(1));
        assert_eq!(script.lookups(), 1);
    }
}
