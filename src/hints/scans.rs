//! What hints and settings allow in the scan of one table.

use super::{Hinted, alias};
use crate::pg::encoding::{from_server, to_server};
use crate::pg::errors;
use crate::pg::optimizer::{Index, Path, Rel, Root};
use cardinal_core::hints::{Indexes, Kind, ScanMethod};
use pgrx::IntoDatum;
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::CStr;

unsafe extern "C-unwind" {
    fn get_partition_parent(relation: Oid, even_if_detached: bool) -> Oid;
}

#[derive(Clone)]
pub struct ScanRule {
    pub sequential: bool,
    pub index: bool,
    pub index_only: bool,
    pub bitmap: bool,
    /// Whether a scan by `ctid` is forced or forbidden.
    pub tid: Option<bool>,
    /// Whether an index-only scan may also run as a plain one, because a hint tells the two apart.
    pub tells_index_scans_apart: bool,
    pub barred_indexes: Vec<Oid>,
    /// The most workers, and whether exactly that many are forced.
    pub workers: Option<(u16, bool)>,
}

/// An index's name and those of the partitioned indexes that it is part of.
fn names(index: Index) -> Vec<String> {
    // SAFETY: catalog look-ups; a name is null or a C string.
    unsafe {
        let parent = |&index: &Oid| {
            pg_sys::get_rel_relispartition(index)
                .then(|| pg_sys::ffi::pg_guard_ffi_boundary(|| get_partition_parent(index, true)))
        };
        let name =
            |index: Oid| pg_sys::get_rel_name(index).as_ref().map(|name| from_server(CStr::from_ptr(name).to_bytes()));
        std::iter::successors(Some(index.indexoid), parent).filter_map(name).collect()
    }
}

fn matches(name: &str, pattern: &str) -> bool {
    let arguments = [name, pattern].map(|text| to_server(text).into_datum());
    let [Some(name), Some(pattern)] = arguments else { return false };
    // SAFETY: the function takes two texts.
    errors::attempt(|| unsafe {
        pg_sys::OidFunctionCall2Coll(pg_sys::F_TEXTREGEXEQ.into(), pg_sys::C_COLLATION_OID, name, pattern).value() != 0
    })
    .unwrap_or(false)
}

fn is_among(index: Index, wanted: &Indexes) -> bool {
    match wanted {
        Indexes::Any => true,
        Indexes::Named(wanted) => names(index).iter().any(|name| wanted.contains(name)),
        Indexes::Matching(patterns) => {
            names(index).iter().any(|name| patterns.iter().any(|pattern| matches(name, pattern)))
        }
    }
}

fn method_of(path: Path) -> Option<ScanMethod> {
    match path.pathtype {
        NodeTag::T_SeqScan => Some(ScanMethod::Seq),
        NodeTag::T_IndexScan => Some(ScanMethod::Index),
        NodeTag::T_IndexOnlyScan => Some(ScanMethod::IndexOnly),
        NodeTag::T_BitmapHeapScan => Some(ScanMethod::Bitmap),
        NodeTag::T_TidScan | NodeTag::T_TidRangeScan => Some(ScanMethod::Tid),
        _ => None,
    }
}

/// Whether a hint about `hinted` lets a scan by `method` run.
fn permits(hinted: ScanMethod, forbid: bool, method: ScanMethod) -> bool {
    match (hinted, method) {
        (ScanMethod::Index, ScanMethod::IndexOnly) => false,
        (ScanMethod::IndexOnly, ScanMethod::Index) => true,
        _ => (hinted == method) != forbid,
    }
}

impl Hinted {
    pub fn scan_rule(&self, root: Root, rel: Rel) -> ScanRule {
        // SAFETY: settings, read on the server's only thread.
        let (sequential, index, bitmap) =
            unsafe { (pg_sys::enable_seqscan, pg_sys::enable_indexscan, pg_sys::enable_bitmapscan) };
        let mut rule = ScanRule {
            sequential,
            index,
            index_only: index,
            bitmap,
            tid: None,
            tells_index_scans_apart: false,
            barred_indexes: Vec::new(),
            workers: None,
        };
        let is_this = |name: &String| *name == alias(root, rel);
        for (_, kind) in self.each() {
            match kind {
                Kind::Scan { relation, method: hinted, forbid, indexes } if is_this(relation) => {
                    let allow =
                        |method: ScanMethod, before: bool| permits(*hinted, *forbid, method) && (before || !forbid);
                    // Asking for an index-only scan accepts a plain one only where the other cannot run.
                    (rule.sequential, rule.index) =
                        (allow(ScanMethod::Seq, sequential), allow(ScanMethod::Index, index));
                    (rule.index_only, rule.bitmap) =
                        (allow(ScanMethod::IndexOnly, index), allow(ScanMethod::Bitmap, bitmap));
                    rule.tid =
                        (*hinted == ScanMethod::Tid || !forbid).then_some(permits(*hinted, *forbid, ScanMethod::Tid));
                    rule.tells_index_scans_apart = !rule.index_only;
                    rule.barred_indexes.extend(
                        rel.indexes()
                            .into_iter()
                            .filter(|&index| !is_among(index, indexes))
                            .map(|index| index.indexoid),
                    );
                }
                Kind::DisableIndex { relation, indexes } if is_this(relation) => {
                    let named = Indexes::Named(indexes.clone());
                    rule.barred_indexes.extend(
                        rel.indexes().into_iter().filter(|&index| is_among(index, &named)).map(|index| index.indexoid),
                    );
                }
                Kind::Parallel { relation, workers, hard } if is_this(relation) => {
                    rule.workers = Some(((*workers).min(1024) as u16, *hard))
                }
                _ => {}
            }
        }
        rule
    }

    /// Judges the hints about a table by the scan that it got.
    pub fn review_scan(&self, root: Root, path: Path) {
        let Some(method) = method_of(path).filter(|_| !self.is_empty()) else { return };
        let name = alias(root, path.rel());
        // SAFETY: a bitmap heap path has a bitmap.
        let source =
            path.downcast::<pg_sys::BitmapHeapPath>().map_or(path, |heap| unsafe { Path::of(heap.bitmapqual) });
        let index = source.downcast::<pg_sys::IndexPath>().map(|scan| scan.index());
        for (hint, kind) in self.each() {
            match kind {
                Kind::Scan { relation, method: hinted, forbid, indexes } if *relation == name => {
                    let holds = permits(*hinted, *forbid, method) && index.is_none_or(|index| is_among(index, indexes));
                    self.judge(hint, holds, "the table cannot be read in that way in this query");
                }
                Kind::DisableIndex { relation, indexes } if *relation == name => {
                    self.judge(
                        hint,
                        !index.is_some_and(|index| is_among(index, &Indexes::Named(indexes.clone()))),
                        "there is no other way to read the table",
                    );
                }
                Kind::Parallel { relation, workers, hard } if *relation == name => {
                    let could =
                        !path.rel().partial_pathlist.is_null() || path.is_partial() || path.rel().consider_parallel;
                    self.judge(
                        hint,
                        !hard || *workers == 0 || could,
                        "the table cannot be read in parallel in this query",
                    );
                }
                _ => {}
            }
        }
    }
}
