//! The settings that steer building and caching synopses.

use crate::pg::shared_cache;
use cardinal_core::histogram::Kind;
use cardinal_core::synopsis::MAX_SAMPLE_ROWS;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum, pg_sys};

#[derive(PostgresGucEnum, Clone, Copy)]
pub enum HistogramKind {
    #[name = c"compressed"]
    Compressed,
    #[name = c"v_optimal"]
    VOptimal,
    #[name = c"equi_depth"]
    EquiDepth,
    #[name = c"equi_width"]
    EquiWidth,
    #[name = c"none"]
    None,
}

impl HistogramKind {
    pub fn kind(self) -> Option<Kind> {
        match self {
            HistogramKind::Compressed => Some(Kind::Compressed),
            HistogramKind::VOptimal => Some(Kind::VOptimal),
            HistogramKind::EquiDepth => Some(Kind::EquiDepth),
            HistogramKind::EquiWidth => Some(Kind::EquiWidth),
            HistogramKind::None => None,
        }
    }
}

pub static HISTOGRAM: GucSetting<HistogramKind> = GucSetting::<HistogramKind>::new(HistogramKind::VOptimal);
pub static SAMPLE_ROWS: GucSetting<i32> = GucSetting::<i32>::new(USUAL_SAMPLE_ROWS);
/// A role under a policy has only the sample, and may see few of its rows.
pub static POLICY_SAMPLE_FACTOR: GucSetting<i32> = GucSetting::<i32>::new(3);
/// In pages. A gigabyte takes seconds to read, and holds enough rows to find every heavy value.
pub static SCAN_LIMIT: GucSetting<i32> = GucSetting::<i32>::new((1 << 30) / pg_sys::BLCKSZ as i32);
/// In kilobytes.
pub static CACHE_SIZE: GucSetting<i32> = GucSetting::<i32>::new(32 * 1024);
/// In kilobytes. It holds what two connections with nothing in common may use.
pub static SHARED_CACHE_SIZE: GucSetting<i32> = GucSetting::<i32>::new(64 * 1024);

pub const USUAL_SAMPLE_ROWS: i32 = 30_000;

/// A smaller sample says less than the server's own statistics.
pub const MIN_SAMPLE_ROWS: i32 = 100;

const MAX_POLICY_SAMPLE_FACTOR: i32 = 100;

/// Fewer pages say next to nothing about a table.
const MIN_SCAN_PAGES: i32 = 16;

pub(super) fn define() {
    GucRegistry::define_enum_guc(
        c"cardinal.histogram",
        c"Sets the kind of histogram that the next ANALYZE builds for rare values.",
        c"",
        &HISTOGRAM,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"cardinal.sample_rows",
        c"Sets the number of rows that the next ANALYZE keeps per table.",
        c"",
        &SAMPLE_ROWS,
        MIN_SAMPLE_ROWS,
        MAX_SAMPLE_ROWS as i32,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"cardinal.policy_sample_factor",
        c"Multiplies cardinal.sample_rows for a table with row security.",
        c"",
        &POLICY_SAMPLE_FACTOR,
        1,
        MAX_POLICY_SAMPLE_FACTOR,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"cardinal.scan_limit",
        c"Sets how much of a table is read to build its synopsis.",
        c"The pages of a larger table are sampled.",
        &SCAN_LIMIT,
        MIN_SCAN_PAGES,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_BLOCKS,
    );
    GucRegistry::define_int_guc(
        c"cardinal.cache_size",
        c"Sets the memory in which each connection keeps synopses.",
        c"What it holds in the shared cache counts too.",
        &CACHE_SIZE,
        0,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_KB,
    );
    if shared_cache::can_reserve() {
        GucRegistry::define_int_guc(
            c"cardinal.shared_cache_size",
            c"Sets the shared memory in which the server keeps synopses for all connections.",
            c"With 0, each connection loads its own.",
            &SHARED_CACHE_SIZE,
            0,
            i32::MAX,
            GucContext::Postmaster,
            GucFlags::UNIT_KB,
        );
    }
}
