//! Goes through the values of an index's leading columns, in the order of its scan.
//!
//! A column that the scan compares with a value or a list takes those. Any other is searched for its next value. That
//! finds the values of dead and uncommitted rows too, for which the scan then has no row. The searches lock the gaps
//! between the values, as `SERIALIZABLE` needs.

use super::index_scan::{Column, IndexScan, Key, Probe};
use crate::pg::lookup;
use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum, Oid, ScanKeyData};
use std::ffi::c_int;
use std::ptr::null_mut;

/// An index scan that is searched for one prefix after another.
pub(super) struct SearchedScan {
    pub scan: IndexScan,
    own_keys: *const [ScanKeyData],
    keys: Vec<ScanKeyData>,
}

impl SearchedScan {
    pub fn new(scan: IndexScan) -> SearchedScan {
        SearchedScan { scan, own_keys: scan.own_keys(), keys: Vec::new() }
    }

    fn own_keys(&self) -> &[ScanKeyData] {
        // SAFETY: they last as long as the query, and change only when they are computed.
        unsafe { &*self.own_keys }
    }

    /// The prefix is one of those of `prefixes`, and is kept while the scan reads its rows.
    pub fn search(&mut self, prefixes: &Prefixes, prefix: &[Key]) {
        // SAFETY: as above.
        self.keys.splice(.., unsafe { &*self.own_keys }.iter().copied());
        for (at, level) in prefixes.levels.iter().enumerate() {
            match (&level.source, prefix.get(at)) {
                (Source::List { key, .. }, Some(value)) => self.keys[*key] = value.data,
                (Source::List { .. }, None) => {}
                // A scan has a fixed number of keys, and the B-tree drops one that comes twice.
                (Source::Index(_), value) => self.keys.extend(value.or(prefix.last()).map(|value| value.data)),
            }
        }
        self.keys.sort_by_key(|key| key.sk_attno);
        // SAFETY: their number depends on the plan alone, and they stay here until the next search.
        unsafe { self.scan.search(&mut self.keys) }
    }
}

enum Source {
    /// The place of an equality among the scan's own keys, and its values in the scan's order.
    List {
        key: usize,
        values: Vec<Datum>,
    },
    Index(Probe),
}

/// How far a column has come under the present values of those before it.
#[derive(Default)]
enum Progress {
    #[default]
    Start,
    Listed(usize),
    /// The values that this admits are left.
    Before(Key),
    AfterValues,
    Done,
}

struct Level {
    column: Column,
    source: Source,
    progress: Progress,
}

pub(super) struct Prefixes {
    levels: Vec<Level>,
    /// It holds the lists' values.
    memory: *mut pg_sys::ExprContext,
    /// A key for each column. If [`Prefixes::is_range`], only for the first few, and the last admits many values.
    pub current: Vec<Key>,
    pub is_range: bool,
}

fn has_flag(key: &ScanKeyData, flags: u32) -> bool {
    key.sk_flags & flags as c_int != 0
}

/// The values that an equality admits, each once.
fn listed_values(key: &ScanKeyData, column: &Column) -> Vec<Datum> {
    if has_flag(key, pg_sys::SK_ISNULL) {
        return Vec::new();
    }
    if !has_flag(key, pg_sys::SK_SEARCHARRAY) {
        return vec![key.sk_argument];
    }
    let of_type = if key.sk_subtype == Oid::INVALID { column.input_type } else { key.sk_subtype };
    // SAFETY: the argument is an array of that type, for which the family's first function gives the order.
    unsafe {
        let array = pg_sys::pg_detoast_datum(key.sk_argument.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let (element, mut length, mut by_value, mut alignment) = ((*array).elemtype, 0, false, 0);
        pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut alignment);
        let (mut all, mut nulls, mut count) = (null_mut(), null_mut(), 0);
        pg_sys::deconstruct_array(array, element, length.into(), by_value, alignment, &mut all, &mut nulls, &mut count);
        let mut values: Vec<Datum> = (0..count as usize).filter(|&at| !*nulls.add(at)).map(|at| *all.add(at)).collect();
        let mut function = pg_sys::FmgrInfo::default();
        pg_sys::fmgr_info(lookup::get_opfamily_proc(column.family, of_type, of_type, 1), &mut function);
        let mut compare =
            |a, b| (pg_sys::FunctionCall2Coll(&mut function, key.sk_collation, a, b).value() as i32).cmp(&0);
        values.sort_by(|&a, &b| if column.ascends { compare(a, b) } else { compare(b, a) });
        values.dedup_by(|a, b| compare(*a, *b).is_eq());
        values
    }
}

impl Level {
    /// Its next key, and whether that is a range. `before` has the keys of the columns before it.
    fn next(&mut self, before: &[Key], own_keys: &[ScanKeyData], takes_rest: bool) -> Option<(Key, bool)> {
        let Level { column, source, progress } = self;
        loop {
            match (&*source, std::mem::replace(progress, Progress::Done)) {
                (_, Progress::Done) => return None,
                (Source::List { key, values }, reached) => {
                    let at = if let Progress::Listed(at) = reached { at } else { 0 };
                    let (own, sk_argument) = (own_keys[*key], *values.get(at)?);
                    *progress = Progress::Listed(at + 1);
                    let sk_flags = own.sk_flags & !(pg_sys::SK_SEARCHARRAY as c_int);
                    return Some((Key::borrowing(ScanKeyData { sk_flags, sk_argument, ..own }), false));
                }
                (_, Progress::Start) => {
                    *progress = Progress::Before(column.null_test(false));
                    if column.nulls_first {
                        return Some((column.null_test(true), false));
                    }
                }
                (Source::Index(probe), Progress::Before(bound)) => {
                    *progress = Progress::AfterValues;
                    if takes_rest {
                        return Some((bound, true));
                    }
                    let own = own_keys.iter().filter(|key| key.sk_attno == bound.data.sk_attno).copied();
                    let mut keys: Vec<_> = before.iter().map(|key| key.data).chain(own).chain([bound.data]).collect();
                    if let Some(found) = probe.first(&mut keys, column) {
                        *progress = Progress::Before(found.compared_by(column.after));
                        return Some((found, false));
                    }
                }
                (_, Progress::AfterValues | Progress::Listed(_)) => {
                    return (!column.nulls_first).then(|| (column.null_test(true), false));
                }
            }
        }
    }
}

impl Prefixes {
    pub fn new(searched: &SearchedScan, columns: usize) -> Prefixes {
        let level = |at: usize| {
            let is_own = |key: &ScanKeyData| key.sk_attno as usize == at + 1;
            let is_equality = |key: &ScanKeyData| {
                u32::from(key.sk_strategy) == pg_sys::BTEqualStrategyNumber
                    && !has_flag(key, pg_sys::SK_ROW_HEADER | pg_sys::SK_SEARCHNULL)
            };
            let source = match searched.own_keys().iter().position(|key| is_own(key) && is_equality(key)) {
                Some(key) => Source::List { key, values: Vec::new() },
                None => {
                    let own = searched.own_keys().iter().filter(|key| is_own(key)).count();
                    Source::Index(Probe::new(searched.scan, at + own + 1))
                }
            };
            Level { column: searched.scan.column(at), source, progress: Progress::Start }
        };
        // SAFETY: the context lasts as long as the query.
        let memory = unsafe { pg_sys::CreateExprContext((*searched.scan.input.raw()).state) };
        Prefixes { levels: (0..columns).map(level).collect(), memory, current: Vec::new(), is_range: false }
    }

    /// Goes back to before the first. The scan has just computed its keys.
    pub fn restart(&mut self, searched: &SearchedScan) {
        self.current.clear();
        self.levels[0].progress = Progress::Start;
        // SAFETY: nothing is searched for the earlier values again.
        unsafe {
            let mut memory = PgMemoryContexts::For((*self.memory).ecxt_per_tuple_memory);
            memory.reset();
            for Level { column, source, .. } in &mut self.levels {
                if let Source::List { key, values } = source {
                    *values = memory.switch_to(|_| listed_values(&searched.own_keys()[*key], column));
                }
            }
        }
    }

    /// False after the last. With `takes_rest`, a column that would be searched gives a range of all its further values.
    pub fn advance(&mut self, searched: &SearchedScan, takes_rest: bool) -> bool {
        // Under an equality the B-tree marks the members of a row comparison as ending the search, and they stay marked.
        let takes_rest = takes_rest && !searched.own_keys().iter().any(|key| has_flag(key, pg_sys::SK_ROW_HEADER));
        self.current.pop();
        loop {
            pgrx::check_for_interrupts!();
            let at = self.current.len();
            let Some((key, is_range)) = self.levels[at].next(&self.current, searched.own_keys(), takes_rest) else {
                if self.current.pop().is_none() {
                    return false;
                }
                continue;
            };
            self.current.push(key);
            self.is_range = is_range;
            match self.levels.get_mut(at + 1) {
                Some(next) if !is_range => next.progress = Progress::Start,
                _ => return true,
            }
        }
    }

    pub fn end(self) {
        for level in self.levels {
            if let Source::Index(probe) = level.source {
                probe.end();
            }
        }
    }
}
