//! The synopses that this connection has loaded, and the tables that it knows to have none.
//!
//! The server calls [`on_change`] in the middle of any catalog access, so no borrow is held across a call into it.

use super::loaded::{self, Synopsis};
use super::{settings, store};
use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// What an entry costs even without a synopsis, in bytes.
const ENTRY_BYTES: usize = 64;

/// Every invalidation has to look for each of them.
pub const MERGES_PER_TABLE: u8 = 16;

/// A table may have one synopsis of each kind.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Stored,
    Transient,
    /// Below [`MERGES_PER_TABLE`].
    Merged(u8),
}

struct Entry {
    /// `None` while it loads. An invalidation meanwhile removes the entry, and the result is not kept.
    synopsis: Option<Option<Rc<Synopsis>>>,
    used: u64,
}

#[derive(Default)]
struct Cache {
    entries: FxHashMap<(Oid, Kind), Entry>,
    clock: u64,
}

thread_local!(static CACHE: RefCell<Cache> = RefCell::default());

pub fn install() {
    // The first checksum asks the processor what it can do, which is slow. Connections inherit the answer.
    cardinal_core::synopsis::format::encode(&cardinal_core::synopsis::Weights { weights: Vec::new() }, 0);
    // SAFETY: the callback lives as long as the process.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(on_change), 0.into()) }
}

#[pgrx::pg_guard]
extern "C-unwind" fn on_change(_argument: pg_sys::Datum, relid: Oid) {
    if store::invalidate(relid) {
        CACHE.with_borrow_mut(|cache| cache.entries.clear());
    } else {
        forget(relid);
    }
}

pub fn forget(relid: Oid) {
    CACHE.with_borrow_mut(|cache| {
        for kind in [Kind::Stored, Kind::Transient].into_iter().chain((0..MERGES_PER_TABLE).map(Kind::Merged)) {
            cache.entries.remove(&(relid, kind));
        }
    });
}

/// A table's stored synopsis.
pub fn lookup(relid: Oid) -> Option<Rc<Synopsis>> {
    remembered(relid, Kind::Stored, |_| true, || Synopsis::stored(relid))
}

/// The cached answer if there is one and it `holds`, else a new one.
pub fn remembered(
    relid: Oid,
    kind: Kind,
    holds: impl FnOnce(Option<&Synopsis>) -> bool,
    load: impl FnOnce() -> Option<Synopsis>,
) -> Option<Rc<Synopsis>> {
    let found = CACHE.with_borrow_mut(|cache| {
        cache.clock += 1;
        cache.trim();
        let entry = cache.entries.entry((relid, kind)).or_insert(Entry { synopsis: None, used: 0 });
        entry.used = cache.clock;
        entry.synopsis.clone()
    });
    if let Some(synopsis) = found.filter(|synopsis| holds(synopsis.as_deref())) {
        return synopsis;
    }
    let refusals = store::refusals();
    let synopsis = load().map(Rc::new);
    if store::refusals() != refusals {
        return synopsis;
    }
    CACHE.with_borrow_mut(|cache| {
        cache.entries.entry((relid, kind)).and_modify(|entry| entry.synopsis = Some(synopsis.clone()));
    });
    synopsis
}

fn limit() -> usize {
    settings::CACHE_SIZE.get() as usize * 1024
}

/// What is left after a trim, which goes this far so that its sort is rare.
fn bytes_after_trim() -> usize {
    limit() / 4 * 3
}

/// One statement may use as much as stays cached, so that planning it again loads nothing.
pub fn bytes_per_statement() -> usize {
    /// Enough for a join of a few tables. Whoever sets a cache smaller than this has chosen to load them each time.
    const LEAST: usize = 6 << 20;
    bytes_after_trim().max(LEAST)
}

impl Cache {
    /// Drops the entries used longest ago, once the limit is passed.
    fn trim(&mut self) {
        let bytes = |cache: &Cache| loaded::bytes_in_use() + cache.entries.len() * ENTRY_BYTES;
        if bytes(self) <= limit() {
            return;
        }
        let mut by_age: Vec<_> = self.entries.iter().map(|(&key, entry)| (entry.used, key)).collect();
        by_age.sort_unstable_by_key(|entry| entry.0);
        for (_, key) in by_age {
            if bytes(self) > bytes_after_trim() {
                self.entries.remove(&key);
            }
        }
    }
}
