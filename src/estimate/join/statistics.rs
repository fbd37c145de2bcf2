//! Answers the core estimator's questions about a block's join keys.

use super::conditions::Measured;
use crate::estimate::scan::table::Table;
use crate::pg::expression::Comparison;
use crate::pg::nodes::Node;
use crate::pg::optimizer::Clause;
use crate::query::subquery::is_extreme_of;
use crate::query::{Origin, QueryBlock};
use crate::sampling::{self, Budget};
use crate::stats::catalog;
use cardinal_core::catalog::join;
use cardinal_core::estimate::{KeyIndex, Sources, Statistics, TermRef};
use cardinal_core::graph::{EdgeId, Graph};
use cardinal_core::model::ModelJoins;
use cardinal_core::relset::RelSet;
use cardinal_core::{Rows, Selectivity};
use rustc_hash::FxHashMap;
use std::collections::hash_map::Entry;
use std::rc::Rc;

/// With a higher correlation than this, a table's rows are taken to be stored in a column's order.
const STORED_IN_ORDER: f64 = 0.9;

pub struct BlockStatistics {
    pub block: Rc<QueryBlock>,
    pub graph: Rc<Graph>,
    pub tables: Rc<[Table]>,
    pub budget: Budget,
    /// The conditions that have been tried on the samples.
    pub conditions: FxHashMap<EdgeId, Option<Measured>>,
    pub on_null_extension: FxHashMap<(EdgeId, RelSet), Option<Selectivity>>,
    pub may_use_models: bool,
    /// They are loaded for the first join that needs one.
    pub models: Option<ModelJoins>,
}

impl BlockStatistics {
    fn expressions(&self, (left, right): (TermRef, TermRef)) -> Option<(Node, Node)> {
        Some((self.block.term(left.edge, left.term)?, self.block.term(right.edge, right.term)?))
    }

    fn table(&self, column: TermRef) -> Option<&Table> {
        Some(&self.tables[self.graph.edges[column.edge as usize].terms[column.term].rels.only()?])
    }

    fn load_models(&self) -> ModelJoins {
        let joined = |(rel, table): (usize, &Table)| {
            let equalities = self.graph.edges.iter().zip(0..).filter(|(edge, _)| edge.hashable && !edge.after_join);
            let own_terms = equalities.filter_map(|(edge, id)| Some((id, self.block.term(id, edge.term_of(rel)?)?)));
            Some(table.modelled()?.joined(own_terms))
        };
        ModelJoins::new(self.tables.iter().enumerate().map(joined).collect())
    }

    fn equality(&self, pair: (TermRef, TermRef)) -> Option<f64> {
        let root = self.block.root;
        let (left, right) = self.expressions(pair)?;
        match &self.block.origins[pair.0.edge as usize] {
            Origin::Class(class, terms) => {
                let operator = class.equality(terms[pair.0.term].1, terms[pair.1.term].1)?;
                Some(catalog::equality_selectivity(root, left, right, operator, class.ec_collation).get())
            }
            // The server marks so a clause that holds anyway, because both sides are filtered by one constant.
            Origin::Clause(clause) if clause.norm_selec > 1.0 => Some(1.0),
            Origin::Clause(clause) => {
                let Comparison { left, right, operator, collation } = clause.expression().comparison()?;
                Some(catalog::equality_selectivity(root, left, right, operator, collation).get())
            }
        }
    }
}

impl Statistics for BlockStatistics {
    fn null_fraction(&mut self, column: TermRef) -> Selectivity {
        let expression = self.block.term(column.edge, column.term);
        expression.map_or(Selectivity::NONE, |expression| catalog::null_fraction(self.block.root, expression))
    }

    fn keys(&mut self, pairs: &[(TermRef, TermRef)]) -> Option<(Rc<KeyIndex>, Rc<KeyIndex>)> {
        let sampled = |column: TermRef| Some(&self.table(column)?.sampled.as_ref()?.table);
        let expressions: Vec<[Node; 2]> =
            pairs.iter().map(|&pair| self.expressions(pair).map(Into::into)).collect::<Option<_>>()?;
        sampling::paired_keys([sampled(pairs.first()?.0)?, sampled(pairs.first()?.1)?], &expressions, self.budget)
    }

    fn modelled_selectivity(&mut self, edge: EdgeId, sides: [(usize, RelSet); 2]) -> Option<Selectivity> {
        let tables = sides.map(|(rel, _)| &self.tables[rel]);
        let is_wanted = self.may_use_models && tables.iter().any(|table| table.uses_model);
        let holds_anyway =
            matches!(self.block.origins[edge as usize], Origin::Clause(clause) if clause.norm_selec > 1.0);
        if !is_wanted || holds_anyway || tables.iter().any(|table| table.modelled().is_none()) {
            return None;
        }
        if self.models.is_none() {
            self.models = Some(self.load_models());
        }
        self.models.as_mut()?.selectivity(edge, sides)
    }

    fn fraction_stored_before_first_row(&mut self, rel: usize) -> Selectivity {
        let table = &self.tables[rel];
        let relid = table.root.entry(table.rel).relid;
        let by_column = |filter: &Clause| {
            let sampled = &table.sampled.as_ref()?.table;
            let passing = table.sample()?;
            let var = filter.expression().comparison()?.left.column()?;
            let correlation = catalog::correlation(relid, var.varattno);
            if correlation.abs() <= STORED_IN_ORDER {
                return None;
            }
            let column = sampled.column(var.varattno).filter(|column| column.sorted)?;
            Some(sampled.all().fraction_before(&passing, &column, correlation < 0.0, false))
        };
        Selectivity::new(table.filters.iter().filter_map(by_column).fold(0.0, f64::max))
    }

    fn filter_selectivity(&mut self, edge: EdgeId) -> Option<(Selectivity, Sources)> {
        if let Entry::Vacant(unmeasured) = self.conditions.entry(edge) {
            unmeasured.insert(None);
            self.measure_condition(edge)?;
        }
        self.conditions[&edge].map(|measured| (measured.selectivity, measured.sources))
    }

    fn excludes_itself(&mut self, edge: EdgeId) -> bool {
        self.conditions.get(&edge).copied().flatten().is_some_and(|measured| measured.excludes_itself)
    }

    fn null_extended_selectivity(&mut self, edge: EdgeId, null_extended: RelSet) -> Option<Selectivity> {
        let asked = (edge, null_extended & self.graph.edges[edge as usize].rels);
        let selectivity = self
            .on_null_extension
            .get(&asked)
            .copied()
            .unwrap_or_else(|| self.measure_on_null_extension(edge, null_extended));
        *self.on_null_extension.entry(asked).or_insert(selectivity)
    }

    fn fraction_with_partner(&mut self, edge: EdgeId, left: RelSet) -> Option<Selectivity> {
        let matched = (*self.conditions.get(&edge)?)?.with_partner?;
        left.contains(matched.table).then_some(matched.fraction)
    }

    fn selectivity(&mut self, pairs: &[(TermRef, TermRef)]) -> (Selectivity, Sources) {
        let together = || {
            let columns: Vec<_> = pairs.iter().map(|&pair| self.expressions(pair)).collect::<Option<_>>()?;
            catalog::composite_selectivity(self.block.root, &columns).map(Selectivity::get)
        };
        let apart = || {
            let alone = |&pair: &(TermRef, TermRef)| {
                self.equality(pair).unwrap_or(self.graph.edges[pair.0.edge as usize].selectivity.get())
            };
            let rows = |side: TermRef| self.table(side).map_or(Rows::UNBOUNDED, |table| Rows::new(table.all_rows));
            let larger_side = pairs.first().map_or(Rows::UNBOUNDED, |&(a, b)| rows(a).max(rows(b)));
            join::combined(&pairs.iter().map(alone).collect::<Vec<_>>(), larger_side).get()
        };
        // A group's key and its extreme come from one row, which they find again.
        let finds_own_row = |(a, b): (TermRef, TermRef)| {
            let (extreme, column) = self.expressions((a, b))?;
            if !is_extreme_of(self.block.root, extreme, column) {
                return None;
            }
            Some(1.0 / self.table(b)?.all_rows.max(1.0))
        };
        let least = pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).find_map(finds_own_row).unwrap_or(0.0);
        let composite = if pairs.len() > 1 { together() } else { None };
        (Selectivity::new(composite.unwrap_or_else(apart).max(least)), Sources::CATALOG)
    }
}
