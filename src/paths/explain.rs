//! Fills a statement's trace with the estimates of the chosen plan and the plans that lost.

use super::Context;
use super::join::block::BlockPaths;
use crate::estimate::scan::table::Table;
use crate::pg::encoding::from_server;
use crate::pg::optimizer::{Path, Rel, Root};
use crate::trace::record::{Alternative, Estimate, Trace};
use cardinal_core::relset::RelSet;
use cardinal_core::search::{Memo, Method, Operator, Plan};

fn name(root: Root, rel: Rel) -> String {
    from_server(&root.alias(rel))
}

fn names(block: &BlockPaths, set: RelSet) -> Vec<String> {
    set.iter().map(|at| name(block.root(), block.query.rels[at])).collect()
}

/// Notes a table that was planned on its own.
pub fn note_table(context: Context, table: &Table) {
    let mut record = context.estimation.record.borrow_mut();
    record.note_block(1, None);
    let Some(trace) = &mut record.trace else { return };
    trace.estimates.push(Estimate {
        relations: vec![name(table.root, table.rel)],
        rows: table.estimate.rows.get(),
        stock_rows: table.stock_rows,
        source: table.estimate.sources.to_string(),
    });
}

/// Notes each scan and join of a path, inputs first.
fn note_path(trace: &mut Trace, block: &BlockPaths, path: Path) {
    if let Some(input) = path.input() {
        return note_path(trace, block, input);
    }
    if let Some((outer, inner)) = path.join_inputs() {
        note_path(trace, block, outer);
        note_path(trace, block, inner);
    }
    let set = block.set_of(path.rel());
    if let Some(size) = block.size_of(set) {
        trace.estimates.push(Estimate {
            relations: names(block, set),
            rows: size.estimate.rows.get(),
            stock_rows: size.stock_rows.get(),
            source: size.estimate.sources.to_string(),
        });
    }
}

/// The plan's joins as nested parentheses, outer input first.
fn describe(block: &BlockPaths, memo: &Memo, plan: &Plan) -> String {
    let input = |id| describe(block, memo, memo.plan(id));
    match plan.operator {
        Operator::Gather(partial) => input(partial),
        Operator::Join { method, outer, inner, .. } => {
            let operator = match method {
                Method::Hash { .. } => "hash",
                Method::Merge { .. } => "merge",
                Method::Memoize(_) => "memoize",
                Method::NestedLoop | Method::Materialize => "loop",
            };
            format!("({} {operator} {})", input(outer), input(inner))
        }
        _ => names(block, memo.rels(plan.entry)).join(" "),
    }
}

/// The plans for the last join that lost, if anyone has asked.
pub fn losers(context: Context, block: &BlockPaths, memo: &Memo) -> Vec<Alternative> {
    if context.estimation.record.borrow().trace.is_none() {
        return Vec::new();
    }
    let describe = |plan: &Plan| Alternative { description: describe(block, memo, plan), cost: plan.cost.total };
    memo.losers().iter().map(describe).collect()
}

/// Notes a finished search, if it joined the whole query block and anyone has asked.
pub fn note_search(context: Context, block: &BlockPaths, joined: Rel, losers: Option<Vec<Alternative>>) {
    let mut record = context.estimation.record.borrow_mut();
    let (Some(trace), Some(path)) = (&mut record.trace, joined.cheapest()) else { return };
    if !block.is_whole(joined) {
        return;
    }
    note_path(trace, block, path);
    if let Some(mut losers) = losers {
        // Where the server's shape was kept, it is one of them, and the others may cost a little less.
        losers.retain(|loser| loser.cost > path.total_cost);
        trace.alternatives = losers;
    }
}
