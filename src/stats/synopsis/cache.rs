//! The synopses that this connection has loaded, and the tables that it knows to have none.
//!
//! Their parts are views of the server's shared cache where that has room, and stay pinned there while they are here.
//!
//! The server calls [`invalidate`] in the middle of any catalog access, so no borrow is held across a call into it.

use super::loaded::{self, Synopsis};
use super::{store, stored};
use crate::pg::shared_cache;
use crate::settings::synopsis as settings;
use cardinal_core::synopsis::{Weights, format};
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// What an entry costs even without a synopsis, in bytes.
const ENTRY_BYTES: usize = 64;

/// A table may have one synopsis of each kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SynopsisKind {
    Stored,
    Transient,
    /// The stored sample's even part.
    Even,
    /// The rows of a build that a policy shows, by a hash of both.
    Visible(u64),
    /// Of the set of children with this hash.
    Merged(u64),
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
    /// By the table's OID.
    entries: BTreeMap<(u32, SynopsisKind), CacheEntry>,
    clock: u64,
}

thread_local!(static CACHE: RefCell<SynopsisCache> = RefCell::default());

/// Call it while the library is loaded.
pub fn install() {
    shared_cache::reserve(settings::SHARED_CACHE_SIZE.get() as usize * 1024);
    // The first checksum asks the processor what it can do, which is slow. Connections inherit the answer.
    format::encode(&Weights { weights: Default::default() }, 0);
}

/// Takes note that a relation, or with no OID any, has changed.
pub fn invalidate(relid: Oid) {
    let store_has_changed = store::invalidate(relid);
    CACHE.with_borrow_mut(|cache| {
        if store_has_changed {
            cache.entries.clear();
        } else {
            let all_kinds = (relid.to_u32(), SynopsisKind::Stored)..=(relid.to_u32(), SynopsisKind::Merged(u64::MAX));
            cache.entries.extract_if(all_kinds, |_, _| true).for_each(drop);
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
    let key = (relid.to_u32(), kind);
    let found = CACHE.with_borrow_mut(|cache| {
        cache.clock += 1;
        cache.trim();
        let entry = cache.entries.entry(key).or_insert(CacheEntry { content: Cached::Loading, used: 0 });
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
        cache.entries.entry(key).and_modify(|entry| entry.content = Cached::Loaded(synopsis.clone()));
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
