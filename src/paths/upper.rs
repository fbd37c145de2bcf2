//! Costs the sorts, groupings and windows above the joins by our model, so that a whole plan is in one unit.
//!
//! The server has made the paths and dropped those that lose in every respect. What differs in its order or in its use of
//! workers is still there, and is chosen from by these costs. A `LIMIT` and a subplan then take theirs from the result.

use crate::cost::model;
use crate::pg::optimizer::{Path, Rel, Root};
use crate::pg::{compat, lookup};
use cardinal_core::cost::{Cost, CostModel, DISABLED, Stream, UpperStep};
use pgrx::pg_sys::{self, AggPath, AggStrategy, NodeTag, RelOptKind, UpperRelationKind};
use rustc_hash::FxHashMap;

/// The operators that it takes to compare two values that are passed by reference, and two under a language's rules.
const BY_REFERENCE: f64 = 2.0;
const COLLATED: f64 = 4.0;

/// The state that an aggregate keeps for each group, at least.
const STATE_BYTES: f64 = 16.0;

struct Stage {
    root: Root,
    /// Its paths have our costs already.
    input: Rel,
    model: Box<dyn CostModel>,
    is_grouping: bool,
    /// The rows that a `LIMIT` wants of its sorts.
    kept: Option<f64>,
    /// The server's cost of each path that has ours now.
    stock_costs: FxHashMap<Path, Cost>,
}

/// Runs once the server has made the paths of a stage.
pub fn recost(root: Root, kind: UpperRelationKind::Type, input: Option<Rel>, output: Rel) {
    use UpperRelationKind::*;
    let is_costed = matches!(kind, UPPERREL_GROUP_AGG | UPPERREL_WINDOW | UPPERREL_DISTINCT | UPPERREL_ORDERED);
    let Some(input) = input.filter(|_| is_costed && output.reloptkind == RelOptKind::RELOPT_UPPER_REL) else { return };
    let mut stage = Stage {
        root,
        input,
        model: model::current(root.total_table_pages),
        is_grouping: kind == UPPERREL_GROUP_AGG,
        kept: root.limit().filter(|_| kind == UPPERREL_ORDERED),
        stock_costs: FxHashMap::default(),
    };
    for path in output.paths() {
        stage.recost(path);
    }
    output.sort_paths();
}

fn comparison_operators(sort: Path) -> f64 {
    let Some(class) = sort.order().iter().next().and_then(|key| key.class()) else { return 0.0 };
    let Some(&member) = class.members().first() else { return 0.0 };
    if class.ec_collation != pg_sys::Oid::INVALID && !compat::sorts_by_bytes(class.ec_collation) {
        return COLLATED;
    }
    if lookup::layout(member.expression().result_type()).by_value { 0.0 } else { BY_REFERENCE }
}

impl Stage {
    /// Gives a path and its inputs our costs, and returns the one that it had.
    fn recost(&mut self, path: Path) -> Cost {
        let stock = path.cost();
        if let Some(&known) = self.stock_costs.get(&path) {
            return known;
        }
        let Some(input) = path.upper_input().filter(|_| path.rel() != self.input) else { return stock };
        let stock_input = self.recost(input);
        let own = Cost { startup: stock.startup - stock_input.startup, total: stock.total - stock_input.total };
        // A disabled operator's penalty stays.
        let penalty = Cost::new((own.total / DISABLED).round() * DISABLED, 0.0);
        let ours = self.cost(path, input, own.total - penalty.total);
        let cost = ours.map_or_else(|| shifted(stock, stock_input, input.cost()), |cost| cost + penalty);
        path.set_cost(cost.startup, cost.total);
        self.stock_costs.insert(path, stock);
        stock
    }

    /// The aggregates with `DISTINCT` or an order of their own. The server leaves their sorts out of its costs.
    fn sorting_aggregates(&self) -> f64 {
        let (query, mut count) = (self.root.query(), 0.0);
        let parts = query.target_list_node().into_iter().chain(query.having());
        for part in parts.filter(|_| query.hasAggs && self.is_grouping) {
            part.any(|node| {
                count += f64::from(node.downcast::<pg_sys::Aggref>().is_some_and(|call| call.sorts_its_rows()));
                false
            });
        }
        count
    }

    /// The whole cost of a path to which the server adds `stock_own`. `None` if we have no better figure.
    fn cost(&self, path: Path, input: Path, stock_own: f64) -> Option<Cost> {
        let workers = path.parallel_workers as u16;
        // The server takes each worker to have a core.
        let rows = input.rows * self.model.settings().participants(workers) / self.model.speedup(workers);
        let stream = Stream { cost: input.cost(), rows, width: input.target().width.into() };
        let step = |step| self.model.upper_step(step, &stream);
        let after_all_rows = Cost::new(stream.cost.total, 0.0);
        let keys = path.order().iter().count() as f64;
        match path.type_ {
            NodeTag::T_SortPath => {
                let sort = UpperStep::Sort { keys, operators: comparison_operators(path), kept: self.kept };
                Some(after_all_rows + step(sort)?)
            }
            // Their own cost is mostly that of their functions.
            NodeTag::T_WindowAggPath => {
                Some(stream.cost + step(UpperStep::Window { keys })? + Cost::new(0.0, stock_own))
            }
            NodeTag::T_GroupPath | NodeTag::T_UpperUniquePath => {
                Some(stream.cost + step(UpperStep::SortedGroups { keys })? + Cost::new(0.0, stock_own))
            }
            _ => {
                let aggregation = path.downcast::<AggPath>()?;
                let (keys, groups) = (aggregation.keys() as f64, aggregation.numGroups);
                let declared = aggregation.declared_costs(self.root);
                let group = Stream { rows: rows / groups.max(1.0), ..stream };
                let sort = self.model.upper_step(UpperStep::Sort { keys: 1.0, operators: 0.0, kept: None }, &group)?;
                let reading = declared.per_row * rows + self.sorting_aggregates() * groups.max(1.0) * sort.total;
                let target = path.target().cost;
                let output = Cost::new(
                    declared.setup + target.startup,
                    declared.per_group * groups + target.per_tuple * path.rows,
                );
                let grouping = match aggregation.aggstrategy {
                    AggStrategy::AGG_HASHED => {
                        let state_bytes = STATE_BYTES + aggregation.transitionSpace as f64;
                        after_all_rows
                            + Cost::new(reading, 0.0)
                            + step(UpperStep::HashGroups { keys, groups, state_bytes })?
                    }
                    AggStrategy::AGG_SORTED => {
                        stream.cost + Cost::new(0.0, reading) + step(UpperStep::SortedGroups { keys })?
                    }
                    _ => after_all_rows + Cost::new(reading + step(UpperStep::SortedGroups { keys })?.total, 0.0),
                };
                Some(grouping + output)
            }
        }
    }
}

/// The cost of a step that passes rows on, after its input's has changed.
fn shifted(cost: Cost, input_before: Cost, input: Cost) -> Cost {
    let total = cost.total + (input.total - input_before.total);
    Cost { startup: (cost.startup + (input.startup - input_before.startup)).clamp(0.0, total.max(0.0)), total }
}
