//! Counts the rows of a plan's scans and joins while it runs, and stores them.

use super::corrections;
use super::plan_nodes::{CountedNode, Parallelism};
use super::store::COUNTS;
use crate::pg::execution::Execution;
use crate::pg::row_counter::{self, NodeStates};
use crate::pg::session;
use cardinal_core::feedback::slots::{self, Owner};

/// A cached plan is made again once one of its estimates has proved to be this many times off.
const REPLAN_ERROR: f64 = 10.0;

/// What is to be counted in one plan, and for whom.
pub struct RowCounts {
    pub owner: Owner,
    pub(super) nodes: Vec<CountedNode>,
}

impl RowCounts {
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    /// Only the server's own instrumentation reaches parallel workers. It is more expensive, so it is used only for news.
    pub fn prepare(&self, execution: Execution) {
        let now = session::now();
        let is_unknown = |node: &CountedNode| {
            COUNTS.read(|counts| slots::find(counts, self.owner, node.estimate.described.subject, now).is_none())
        };
        if self.nodes.iter().filter(|node| matches!(node.parallelism, Parallelism::Partial { .. })).any(is_unknown) {
            execution.instrument_rows();
        }
    }

    pub fn start(&self, execution: Execution) {
        let states = row_counter::all_states(execution.top());
        let ids = self.nodes.iter().flat_map(|node| [Some(node.id), node.parallelism.gather()]).flatten();
        for state in ids.filter_map(|id| states.get(&id)) {
            state.count();
        }
    }

    pub fn finish(&self, execution: Execution) {
        let (states, now) = (row_counter::all_states(execution.top()), session::now());
        let with_rows = |node| Some((node, rows_per_loop(node, &states, execution)?));
        let counted: Vec<(&CountedNode, f64)> = self.nodes.iter().filter_map(with_rows).collect();
        let (query_id, mut is_outdated) = (execution.planned().query_id(), false);
        let mut first_runs = Vec::new();
        COUNTS.write(|counts| {
            for (node, rows) in counted {
                let count = slots::entry(counts, self.owner, node.estimate.described.subject, now);
                if count.executions == 0 {
                    first_runs.push((node, rows));
                    let ratio = rows.max(1.0) / node.estimate.better.map_or(node.estimate.rows, |it| it.0).max(1.0);
                    is_outdated |= ratio.max(1.0 / ratio) >= REPLAN_ERROR;
                    count.estimate = node.estimate.rows;
                    count.label = node.label;
                }
                count.rows = rows;
                count.executions += 1;
                count.query_id = query_id;
            }
        });
        for (node, rows) in first_runs {
            corrections::record(self.owner, node, rows, now);
        }
        if is_outdated {
            execution.planned().invalidate();
        }
    }
}

/// `None` if the node stopped early.
fn rows_per_loop(node: &CountedNode, states: &NodeStates, execution: Execution) -> Option<f64> {
    let state = states.get(&node.id)?;
    let loops = state.whole_loops(node.parallelism.gather().is_none())?;
    match node.parallelism {
        Parallelism::Partial { .. } if !execution.is_instrumented() => None,
        Parallelism::Partial { gather } => Some(state.all_rows()? / states.get(&gather)?.whole_loops(true)?),
        Parallelism::Serial | Parallelism::Repeated { .. } => Some(state.own_rows()? / loops),
    }
}
