//! Finds the sizes of a block's inputs among the estimates that were made when it was planned.

use super::Shape;
use crate::cost::model;
use crate::estimate::join::block::BlockEstimates;
use crate::estimate::scan::table::Table;
use crate::pg::declared_keys::{key_columns, whole_indexes};
use crate::pg::nodes::{Node, Ptr};
use crate::pg::query::Query;
use crate::pg::{make, memory};
use crate::rewrite::block::Block;
use crate::rewrite::joins::Joins;
use crate::rewrite::proofs;
use crate::stats::catalog;
use cardinal_core::cost::{CostModel, Scan};
use cardinal_core::grouping::{self, InputSize, Options, Plan, Sizes};
use cardinal_core::relset::RelSet;
use pgrx::pg_sys::{self, NodeTag, RTEKind};

/// Where in the statement its first aggregate was written. Planning leaves that as it is.
fn position(query: Query) -> Option<i32> {
    let mut found = None;
    query.target_list_node()?.any(|node| {
        found = node.downcast::<pg_sys::Aggref>().map(|call| call.location);
        found.is_some()
    });
    found
}

/// The planner's relations for an entry: its own, or those of the subquery that has been merged into the block.
fn relations(planned: &BlockEstimates, block: &Block, index: usize) -> RelSet {
    memory::check_stack_depth();
    let entry = block.query.entry_at(index);
    let is_same = |table: &Table| {
        let other = table.root.entry(table.rel);
        other.relid == entry.relid && other.name() == entry.name()
    };
    match (planned.tables.iter().position(is_same), block.read_by(index)) {
        (Some(own), _) => RelSet::single(own),
        (None, Some(inner)) => {
            Joins::read(inner.query).members().into_iter().map(|at| relations(planned, &inner, at)).collect()
        }
        (None, None) => RelSet::EMPTY,
    }
}

fn as_planned(table: &Table, column: Ptr<pg_sys::Var>) -> Node {
    make::column(table.rel.relid as usize, column.varattno as usize, column.as_node(), None)
}

struct Planned<'a> {
    estimates: &'a BlockEstimates,
    /// By input.
    relations: Vec<RelSet>,
}

impl Planned<'_> {
    fn rows(&self, inputs: RelSet) -> Option<f64> {
        let set: RelSet = inputs.iter().map(|input| self.relations[input]).collect();
        let of_table = set.only().map(|only| self.estimates.tables[only].estimate.rows);
        of_table.or_else(|| self.estimates.estimates.borrow().known(set)).map(|rows| rows.get())
    }

    /// The table whose column an expression is, through any views, and its number there.
    fn source(&self, block: &Block, expression: Node) -> Option<(&Table, Ptr<pg_sys::Var>)> {
        memory::check_stack_depth();
        let column = expression.column()?;
        if let Some(inner) = block.read_by(column.varno as usize) {
            return self.source(&inner, *inner.query.outputs().get(column.varattno as usize - 1)?);
        }
        let own = relations(self.estimates, block, column.varno as usize).only()?;
        (block.entry_of(column).rtekind == RTEKind::RTE_RELATION).then_some((&self.estimates.tables[own], column))
    }

    fn distinct(&self, block: &Block, expression: Node) -> Option<f64> {
        let Some((table, column)) = self.source(block, expression) else {
            // It is a key of the block's own groups, which are no fewer than its values.
            return self.estimates.groups.get().filter(|_| expression.column().is_none()).map(|groups| groups.all);
        };
        let counted = table.sampled.as_ref().and_then(|sampled| sampled.table.distinct(column.varattno));
        counted.or_else(|| catalog::distinct_values(table.root, as_planned(table, column)))
    }

    fn null_fraction(&self, block: &Block, expression: Node) -> f64 {
        let of = |(table, column): (&Table, _)| catalog::null_fraction(table.root, as_planned(table, column)).get();
        self.source(block, expression).map_or(0.0, of)
    }

    /// The fraction of the block's groups that `HAVING` and `LIMIT` would keep from the joins above a final grouping.
    fn wanted_fraction(&self, block: &Block) -> f64 {
        let query = block.query;
        let can_filter_early = query.having().is_none_or(|having| proofs::are_safe(block, &[having]));
        let Some(groups) = self.estimates.groups.get().filter(|_| can_filter_early) else { return 1.0 };
        let is_sorted_by_aggregate = query.sort_keys().first().is_some_and(|key| key.type_ == NodeTag::T_Aggref);
        let stops_early = is_sorted_by_aggregate && !query.hasWindowFuncs && query.distinctClause.is_null();
        let limit = self.estimates.block.root.limit().filter(|_| stops_early);
        (limit.map_or(groups.passing, |rows| rows.min(groups.passing)) / groups.all).min(1.0)
    }

    fn input_size(&self, block: &Block, shape: &Shape, input: usize, model: &dyn CostModel) -> InputSize {
        let tables: Vec<&Table> = self.relations[input].iter().map(|at| &self.estimates.tables[at]).collect();
        let largest = tables.iter().map(|table| table.all_rows).fold(1.0, f64::max);
        let rows = self.rows(RelSet::single(input)).unwrap_or(largest);
        let pages = |table: &Table| table.root.leaves(table.rel).iter().map(|leaf| f64::from(leaf.pages)).sum::<f64>();
        let is_remote = |table: &&Table| table.root.leaves(table.rel).iter().any(|leaf| leaf.wrapper().is_some());
        let cost = |table: &&Table| {
            let (table_rows, rows) = (table.all_rows, table.estimate.rows.get());
            let operators = table.filters.len() as f64;
            let scan =
                Scan { table_rows, pages: pages(table), rows, operators, operators_run: operators, ..Scan::default() };
            let whole = table.rel.paths().into_iter().filter(|path| path.param_info.is_null());
            let is_local = table.rel.rtekind == RTEKind::RTE_RELATION && !is_remote(table);
            let most = if is_local { model.seq_scan(&scan).total } else { f64::MAX };
            whole.map(|path| path.total_cost).fold(most, f64::min)
        };
        let leads_index = |&column: &usize| {
            let leads = |(table, own): (&Table, Ptr<pg_sys::Var>)| {
                whole_indexes(table.rel).any(|index| key_columns(index).next() == Some(own.varattno))
            };
            shape.block.columns[column].input == input && self.source(block, shape.columns[column]).is_some_and(leads)
        };
        InputSize {
            rows,
            all_rows: largest.max(rows),
            pages: tables.iter().copied().map(pages).sum(),
            cost: tables.iter().map(cost).sum(),
            indexed: (0..shape.columns.len()).filter(leads_index).collect(),
            is_remote: tables.iter().any(is_remote),
        }
    }
}

impl Shape {
    /// The groupings that pay. The estimates are those of all the statement's blocks.
    pub fn best_plan(&self, block: &Block, estimates: &[BlockEstimates], options: Options) -> Option<Plan> {
        let planned = |estimates| {
            let of_input = |input| {
                self.entries(RelSet::single(input)).into_iter().map(|at| relations(estimates, block, at)).collect()
            };
            Planned { estimates, relations: self.block.all().iter().map(of_input).collect() }
        };
        let likeness = |planned: &Planned| {
            let found = planned.relations.iter().filter(|set| !set.is_empty()).count();
            (found, position(planned.estimates.block.root.query()) == position(block.query))
        };
        let planned = estimates.iter().map(planned).max_by_key(likeness).filter(|planned| likeness(planned).0 > 1)?;
        let model = model::current(planned.estimates.block.root.total_table_pages);
        let inputs: Vec<InputSize> =
            self.block.all().iter().map(|input| planned.input_size(block, self, input, &*model)).collect();
        let distinct = |(facts, &column): (&grouping::ColumnFacts, &Node)| {
            let rows = inputs[facts.input].all_rows;
            planned.distinct(block, column).map_or(rows, |values| values.min(rows))
        };
        let distinct = self.block.columns.iter().zip(&self.columns).map(distinct).collect();
        let nulls = self.columns.iter().map(|&column| planned.null_fraction(block, column)).collect();
        grouping::best(
            &self.block,
            &Sizes { inputs, distinct, nulls, wanted: planned.wanted_fraction(block), joins: &|set| planned.rows(set) },
            &*model,
            options,
        )
    }
}
