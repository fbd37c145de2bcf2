//! The synopses that this connection has loaded, and the tables that it knows to have none.
//!
//! The server calls [`invalidate`] in the middle of any catalog access, so no borrow is held across a call into it.

use super::loaded::{self, Synopsis};
use super::{store, stored};
use crate::settings::synopsis as settings;
use cardinal_core::synopsis::{Weights, format};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// What an entry costs even without a synopsis, in bytes.
const ENTRY_BYTES: usize = 64;

/// Every invalidation has to look for each of them.
pub const MERGES_PER_TABLE: u8 = 16;

/// A table may have one synopsis of each kind.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum SynopsisKind {
    Stored,
    Transient,
    /// Below [`MERGES_PER_TABLE`].
    Merged(u8),
}

#[derive(Clone)]
enum Cached {
    /// An invalidation meanwhile removes the entry, and the result is not kept.
    Loading,
    Loaded(Option<Rc<Synopsis>>),
}

struct CacheEntry {
    content: Cached,
    used: u64,
}

#[derive(Default)]
struct SynopsisCache {
    entries: FxHashMap<(Oid, SynopsisKind), CacheEntry>,
    clock: u64,
}

thread_local!(static CACHE: RefCell<SynopsisCache> = RefCell::default());

/// The first checksum asks the processor what it can do, which is slow. Connections inherit the answer.
pub fn warm_up() {
    format::encode(&Weights { weights: Vec::new() }, 0);
}

/// Takes note that a relation, or with no OID any, has changed.
pub fn invalidate(relid: Oid) {
    let store_has_changed = store::invalidate(relid);
    CACHE.with_borrow_mut(|cache| {
        if store_has_changed {
            return cache.entries.clear();
        }
        for kind in [SynopsisKind::Stored, SynopsisKind::Transient]
            .into_iter()
            .chain((0..MERGES_PER_TABLE).map(SynopsisKind::Merged))
        {
            cache.entries.remove(&(relid, kind));
        }
    });
}

/// A table's stored synopsis.
pub fn lookup(relid: Oid) -> Option<Rc<Synopsis>> {
    remembered(relid, SynopsisKind::Stored, |_| true, || stored::open(relid))
}

/// The cached answer if there is one and it `holds`, else a new one.
pub fn remembered(
    relid: Oid,
    kind: SynopsisKind,
    holds: impl FnOnce(Option<&Synopsis>) -> bool,
    load: impl FnOnce() -> Option<Synopsis>,
) -> Option<Rc<Synopsis>> {
    let found = CACHE.with_borrow_mut(|cache| {
        cache.clock += 1;
        cache.trim();
        let entry = cache.entries.entry((relid, kind)).or_insert(CacheEntry { content: Cached::Loading, used: 0 });
        entry.used = cache.clock;
        entry.content.clone()
    });
    if let Cached::Loaded(synopsis) = found
        && holds(synopsis.as_deref())
    {
        return synopsis;
    }
    let refusals = store::refusals();
    let synopsis = load().map(Rc::new);
    if store::refusals() != refusals {
        return synopsis;
    }
    CACHE.with_borrow_mut(|cache| {
        cache.entries.entry((relid, kind)).and_modify(|entry| entry.content = Cached::Loaded(synopsis.clone()));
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

impl SynopsisCache {
    /// Drops the entries used longest ago, once the limit is passed.
    fn trim(&mut self) {
        let bytes = |cache: &SynopsisCache| loaded::bytes_in_use() + cache.entries.len() * ENTRY_BYTES;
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
