//! Fills a statement's trace with the estimates of the chosen plan and the plans that lost.

use crate::estimate::scan::table::Table;
use crate::paths::Context;
use crate::paths::join::block::Level;
use crate::pg::optimizer::{Path, Rel, Root};
use crate::trace::record::{Alternative, Estimate, Trace};
use cardinal_core::search::{Memo, Method, Operator, Plan};

fn name(root: Root, rel: Rel) -> String {
    crate::pg::encoding::from_server(&root.alias(rel))
}

pub fn table(table: &Table) -> Estimate {
    Estimate {
        relations: vec![name(table.root, table.rel)],
        rows: table.estimate.rows.get(),
        stock_rows: table.stock_rows,
        source: table.estimate.sources.to_string(),
    }
}

/// Notes each scan and join of a path, inputs first.
fn note_path(trace: &mut Trace, level: &Level, path: Path) {
    if let Some(input) = path.input() {
        return note_path(trace, level, input);
    }
    path.join_inputs()
        .into_iter()
        .flat_map(|(outer, inner)| [outer, inner])
        .for_each(|input| note_path(trace, level, input));
    let block = &level.block;
    let set = block.set(path.rel().relids());
    if let Some((ours, stock_rows)) = level.rows_of(set) {
        let relations = set.iter().map(|at| name(block.root, block.rels[at])).collect();
        trace.estimates.push(Estimate {
            relations,
            rows: ours.rows.get(),
            stock_rows,
            source: ours.sources.to_string(),
        });
    }
}

/// The plan's joins as nested parentheses, outer input first.
fn describe(level: &Level, memo: &Memo, plan: &Plan) -> String {
    match plan.operator {
        Operator::Gather(input) => describe(level, memo, memo.plan(input)),
        Operator::Join { method, outer, inner, .. } => {
            let operator = match method {
                Method::Hash { .. } => "hash",
                Method::Merge { .. } => "merge",
                Method::Memoize(_) => "memoize",
                Method::NestedLoop | Method::Materialize => "loop",
            };
            format!(
                "({} {operator} {})",
                describe(level, memo, memo.plan(outer)),
                describe(level, memo, memo.plan(inner))
            )
        }
        _ => memo
            .rels(plan.entry)
            .iter()
            .map(|at| name(level.block.root, level.block.rels[at]))
            .collect::<Vec<_>>()
            .join(" "),
    }
}

/// Notes a finished search, if it joined the whole level and anyone has asked.
pub fn search(context: Context, level: &Level, joined: Rel, memo: Option<&Memo>) {
    let mut record = context.estimation.record.borrow_mut();
    let is_whole = level.block.set(joined.relids()).len() == level.tables.len();
    let (Some(trace), Some(path), true) = (&mut record.trace, joined.cheapest(), is_whole) else { return };
    note_path(trace, level, path);
    if let Some(memo) = memo {
        trace.alternatives = memo
            .losers()
            .iter()
            .map(|plan| Alternative { description: describe(level, memo, plan), cost: plan.cost.total })
            .collect();
    }
}
