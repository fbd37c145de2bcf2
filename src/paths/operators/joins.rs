//! The joins that our nodes hold: the server makes each as usual, and one of its inputs is then fed by the node.

use crate::cost::model;
use crate::executor::Operator;
use crate::hints::ScanRule;
use crate::paths::Context;
use crate::paths::join::block::BlockPaths;
use crate::paths::join::capture::{self, BuiltPlan, JoinRequest};
use crate::paths::scan::access::{self, CostedAccess};
use crate::paths::scan::costing::ScanCosting;
use crate::pg::optimizer::{Path, PathKeys, Root};
use cardinal_core::cost::CostModel;
use cardinal_core::relset::RelSet;
use cardinal_core::search::{Deduplicate, Method};
use pgrx::pg_sys::{self, JoinType, NodeTag};

/// The server raises an error if it finds no path for a full join.
pub(super) fn are_allowed(context: Context, root: Root) -> bool {
    super::are_allowed(context)
        && model::allowed().nested_loop
        && !root.hasLateralRTEs
        && root.special_joins().iter().all(|join| join.jointype != JoinType::JOIN_FULL)
}

/// One of a block's tables, and the ways to read it without workers.
pub(super) struct JoinedTable<'a> {
    block: &'a BlockPaths,
    at: usize,
    model: &'a dyn CostModel,
    rule: ScanRule,
}

impl<'a> JoinedTable<'a> {
    pub fn new(context: Context, block: &'a BlockPaths, at: usize, model: &'a dyn CostModel) -> JoinedTable<'a> {
        JoinedTable { block, at, model, rule: context.estimation.hints.scan_rule(block.root(), block.tables[at].rel) }
    }

    /// The cheapest that reads it whole, or else that takes values from the `outer` tables.
    pub fn cheapest(&self, outer: RelSet) -> Option<CostedAccess> {
        let table = &self.block.tables[self.at];
        let candidates = self.block.candidates[self.at].as_deref().filter(|_| access::is_plain(table, &self.rule))?;
        let fits = |needs: RelSet| needs.is_subset(outer) && needs.is_empty() == outer.is_empty();
        let costing = ScanCosting::new(table, &self.rule, self.model);
        let mut all = costing.other_scans();
        for candidate in candidates.iter().filter(|it| fits(self.block.query.set(it.path.as_path().parameters()))) {
            costing.add_index_scans(&costing.describe(candidate), &mut all);
        }
        all.retain(|it| it.access.workers() == 0 && fits(self.block.query.set(it.access.parameters())));
        all.into_iter().min_by(|a, b| a.cost.total.total_cmp(&b.cost.total))
    }

    pub fn make(&self, access: &CostedAccess) -> Path {
        access.make(self.block.root(), self.block.tables[self.at].rel, self.model)
    }

    pub fn cheapest_path(&self) -> Option<Path> {
        let table = &self.block.tables[self.at];
        let Some(access) = self.cheapest(RelSet::EMPTY) else { return table.rel.cheapest() };
        Some(self.make(&CostedAccess { rows: table.estimate.rows.get(), ..access }))
    }
}

pub(super) struct FedJoin {
    /// The rows to feed it.
    pub outer: Path,
    pub join: Path,
}

/// A join of `outer` with a scan of a table. `deduplicates` is for a semi join that has `outer` on its right.
pub(super) fn feeding(
    context: Context,
    block: &BlockPaths,
    outer: Path,
    deduplicates: bool,
    scan: Path,
    method: Method,
    outer_is_first: bool,
) -> Option<FedJoin> {
    // `EXPLAIN` looks for the fields of a subquery's record in the plan of that subquery.
    let has_record = outer.outputs().iter().any(|output| output.result_type() == pg_sys::RECORDOID);
    if has_record || outer.is_parameterized() || outer.rel().is_empty() {
        return None;
    }
    let (first, second) = if outer_is_first { (outer, scan) } else { (scan, outer) };
    let deduplicate = match (deduplicates, outer_is_first) {
        (false, _) => Deduplicate::Neither,
        (true, true) => Deduplicate::Outer,
        (true, false) => Deduplicate::Inner,
    };
    let [first, second] = [first, second].map(BuiltPlan::of_whole);
    let request =
        JoinRequest { outer: first, inner: second, method, deduplicate, materialize: false, stock_inputs: None };
    let (_, captured) = capture::let_server_join(context, block, request)?;
    let operator = if method == Method::NestedLoop { NodeTag::T_NestLoop } else { NodeTag::T_HashJoin };
    captured.whole.iter().filter(|it| it.is_as_requested).find_map(|captured| {
        let join = Some(captured.path).filter(|it| it.pathtype == operator && !it.is_parameterized())?;
        let (first, second) = join.join_inputs()?;
        let (own, other) = if outer_is_first { (first, second) } else { (second, first) };
        let source = if deduplicates { own.input().filter(|_| own.type_ == NodeTag::T_UniquePath)? } else { own };
        (source == outer && other == scan).then(|| {
            let fed = Operator::FedRows.path(own.rel(), &[], PathKeys::NONE);
            fed.set_rows(own.rows);
            let [first, second] = if outer_is_first { [fed, scan] } else { [scan, fed] };
            FedJoin { outer: own, join: join.with_join_inputs(first, second) }
        })
    })
}
