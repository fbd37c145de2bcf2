//! Samples of what a query block's scans and joins return, for its grouping and for the blocks above it.

use super::scan::table::Table;
use super::{Context, InnerBlocks};
use crate::pg::optimizer::{Rel, Root};
use crate::sampling::{Budget, Joined};
use cardinal_core::relset::RelSet;
use pgrx::pg_sys;
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// Merging its children's synopses takes longer than reading fewer rows than this from a parent.
const MIN_MERGED_ROWS: f64 = 1000.0;

/// The sampled relations that no join search has seen: blocks' only tables, and children. Also those that were looked
/// into on request, with or without success: many ways can lead to one CTE.
#[derive(Default)]
pub struct Scanned(FxHashMap<Rel, Rc<Table>>);

impl Scanned {
    pub fn keep(&mut self, table: Table) {
        if table.sampled.is_some() {
            self.0.insert(table.rel, Rc::new(table));
        }
    }
}

impl InnerBlocks for Context<'_> {
    fn scan_sample(&self, root: Root, rel: Rel, budget: Budget) -> Option<Joined> {
        let kept = self.state.scanned.borrow().0.get(&rel).cloned();
        // A parent's rows and a subquery's are known without a sample, so none has been made yet.
        let is_put_off =
            rel.rtekind != pg_sys::RTEKind::RTE_RELATION || (root.entry(rel).inh && rel.rows >= MIN_MERGED_ROWS);
        let table = match kept {
            Some(table) => table,
            None if is_put_off => {
                let table = Rc::new(Table::new(self, root, rel, Some(budget)));
                self.state.scanned.borrow_mut().0.insert(rel, table.clone());
                table
            }
            None => return None,
        };
        if let Some(newest) = table.newest(budget) {
            return Some(newest);
        }
        table.passing_rows()
    }

    fn block_sample(&self, root: Root, wanted: &[u32], whole_only: bool, budget: Budget) -> Option<Joined> {
        let Some(known) = self.block(root) else {
            let [rel] = root.base_rels()[..] else { return None };
            return self.scan_sample(root, rel, budget);
        };
        let wanted: RelSet = wanted.iter().filter_map(|&index| known.block.place(index as usize)).collect();
        if let Some(newest) = wanted.only().and_then(|at| known.tables[at].newest(budget)) {
            return Some(newest);
        }
        let join = known.estimates.borrow_mut().sampled_join(wanted, whole_only)?;
        let table = |at: usize| Some(known.tables[at].sampled.as_ref()?.table.clone());
        let lookups =
            join.lookups.into_iter().map(|(at, rows)| Some((table(at)?, rows.into()))).collect::<Option<_>>()?;
        Some(Joined { table: table(join.root)?, rows: join.rows, counts: join.counts, lookups })
    }
}
