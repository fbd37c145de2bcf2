//! How far a query block's estimates go beyond the catalog. Planning may take a twentieth of what is at stake.

use crate::pg::optimizer::{Rel, Root};
use crate::sampling::Budget;
use crate::settings::synopsis::USUAL_SAMPLE_ROWS;
use crate::stats::synopsis;
use cardinal_core::cost::NANOSECONDS_PER_UNIT;
use cardinal_core::stakes::Stakes;
use pgrx::pg_sys::RTEKind;

const FRACTION_OF_STAKES: f64 = 0.05;

/// So much is always spent for each join: less than the server takes to plan one.
const FREE_NANOSECONDS: f64 = 20_000.0;

/// How filters go together is what the catalog gets most wrong, so several are worth this many times the effort.
const SEVERAL_FILTERS: f64 = 3.0;

/// What a sampled row costs: to run simple filters on it, and to take it through joins and groupings too.
const FILTER_NANOSECONDS: f64 = 1.5;
const JOIN_NANOSECONDS: f64 = 4.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    Catalog,
    /// Tables' own filters are run on their samples, and joins are judged by the catalog.
    Filters,
    Samples,
}

#[derive(Clone, Copy)]
pub struct Effort {
    pub depth: Depth,
    /// The most that the block is taken to cost. Budgets are a part of it.
    pub stakes: f64,
}

/// What a relation's sample has, or for one that is made from others' what it is likely to have.
fn sampled_rows(root: Root, rel: Rel) -> f64 {
    let entry = root.entry(rel);
    let stored =
        if entry.rtekind == RTEKind::RTE_RELATION && !entry.inh { synopsis::lookup(entry.relid) } else { None };
    stored.map_or(rel.tuples.max(rel.rows).min(USUAL_SAMPLE_ROWS.into()), |synopsis| synopsis.sample_rows() as f64)
}

impl Effort {
    pub const UNLIMITED: Effort = Effort { depth: Depth::Samples, stakes: f64::MAX };

    pub fn for_stakes(root: Root, stakes: Stakes, rels: impl Iterator<Item = Rel> + Clone) -> Effort {
        let sampled_rows = |rel: Rel| sampled_rows(root, rel);
        let filtered_rows: f64 = rels.clone().filter(|rel| !rel.baserestrictinfo.is_null()).map(sampled_rows).sum();
        let joins = rels.clone().count() - 1;
        let per_row = if joins > 0 { JOIN_NANOSECONDS } else { FILTER_NANOSECONDS };
        let affordable =
            |cost: f64| (cost * NANOSECONDS_PER_UNIT * FRACTION_OF_STAKES).max(FREE_NANOSECONDS * joins.max(1) as f64);
        let filters: usize = rels.clone().map(|rel| rel.filters().len()).sum();
        let worth = if filters > 1 { SEVERAL_FILTERS } else { 1.0 };
        let depth = if rels.map(sampled_rows).sum::<f64>() * per_row <= affordable(worth * stakes.cost) {
            Depth::Samples
        } else if filtered_rows * FILTER_NANOSECONDS <= affordable(worth * stakes.cost.max(stakes.unlucky_cost)) {
            Depth::Filters
        } else {
            Depth::Catalog
        };
        Effort { depth, stakes: stakes.cost }
    }

    /// For a block whose rows decide the plan of one that has not been gauged yet.
    pub fn with_samples(self) -> Effort {
        Effort { depth: Depth::Samples, ..self }
    }

    /// The budget for a relation's sample in a block that is expected to cost `cost`; `None` if it is not to be used.
    pub fn budget_for(self, rel: Rel, cost: f64) -> Option<Budget> {
        let budget = Budget::for_cost(cost.min(self.stakes));
        match self.depth {
            Depth::Catalog => None,
            Depth::Filters if rel.baserestrictinfo.is_null() => None,
            Depth::Filters => Some(Budget::in_proportion_to(cost.min(self.stakes))),
            Depth::Samples => Some(budget),
        }
    }
}
