//! A table's row-free model, with a query's filters on it.
//!
//! It follows the rules of the server's extended statistics: where some rows are hidden from the user, only filters with
//! leakproof operators are looked up in it.

use super::synopsis::{self, Axis, Places, Synopsis};
use super::{catalog, privacy};
use crate::pg::expression::belongs_to;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Clause, Rel, Root};
use crate::pg::{lookup, make};
use cardinal_core::graph::EdgeId;
use cardinal_core::model::{Evidence, JoinedModel, Passing, Tree};
use pgrx::pg_sys::{self, NullTestType, RTEKind};
use std::rc::Rc;

/// In a smaller table, a model's cells would say too much of the few rows in each to a user who may not see them.
const MIN_HIDDEN_ROWS: f64 = 1000.0;

pub struct ModelledTable {
    root: Root,
    rel: Rel,
    synopsis: Rc<Synopsis>,
    tree: Rc<Tree>,
    evidence: Evidence,
    /// The filters that the evidence is of, by column.
    covered: Vec<(i16, Vec<Clause>)>,
}

impl ModelledTable {
    pub fn open(root: Root, rel: Rel, filters: &[Clause]) -> Option<ModelledTable> {
        let entry = root.entry(rel);
        if entry.rtekind != RTEKind::RTE_RELATION
            || entry.inh
            || !rel.fdwroutine.is_null()
            || !entry.tablesample.is_null()
        {
            return None;
        }
        let synopsis = synopsis::lookup(entry.relid)?;
        let is_readable = privacy::may_read(root, rel, &[]);
        if !is_readable && synopsis.rows() < MIN_HIDDEN_ROWS {
            return None;
        }
        let tree = synopsis.model()?;
        let mut table = ModelledTable { root, rel, synopsis, tree, evidence: Evidence::default(), covered: Vec::new() };
        let mut ranges: Vec<Places> = Vec::new();
        for &filter in filters {
            let condition = filter.expression();
            let is_allowed = is_readable || is_leakproof(condition);
            if !is_allowed || !condition.columns().iter().all(|&var| table.has_column(var)) {
                continue;
            }
            let Some(column) = table.observe(condition, &mut ranges) else { continue };
            match table.covered.iter_mut().find(|(known, _)| *known == column) {
                Some((_, known)) => known.push(filter),
                None => table.covered.push((column, vec![filter])),
            }
        }
        for Places { column, low, high, listed } in ranges {
            let listed: Option<Vec<i64>> =
                listed.map(|places| places.into_iter().filter(|it| (low..=high).contains(it)).collect());
            table.tree.observe(
                &mut table.evidence,
                column,
                listed.as_deref().map_or(Passing::Within(low..=high), Passing::OneOf),
            );
        }
        Some(table)
    }

    fn has_column(&self, var: Ptr<pg_sys::Var>) -> bool {
        belongs_to(self.rel, var)
            && self.synopsis.column_type(var.varattno) == Some(var.vartype)
            && privacy::is_granted(self.root, self.rel, &[var.varattno])
    }

    /// The column that a filter tests, if the model can follow it. Its bounds are gathered in `ranges` first, since the
    /// two ends of a range may lie in one bucket.
    fn observe(&mut self, filter: Node, ranges: &mut Vec<Places>) -> Option<i16> {
        let places = |filter: Node| Places::of(self.root, self.rel, filter, Axis::for_model);
        if let Some(wanted) = places(filter) {
            let column = wanted.column;
            match ranges.iter_mut().find(|known| known.column == column) {
                Some(known) => known.narrow(wanted),
                None => ranges.push(wanted),
            }
            return Some(column);
        }
        let unwanted = opposite(filter).and_then(places);
        let (column, passing) = if let Some(Places { column, listed: Some(listed), .. }) = &unwanted {
            (*column, Passing::NoneOf(listed))
        } else if let Some(test) = filter.downcast::<pg_sys::NullTest>().filter(|test| !test.argisrow) {
            let is_null = test.nulltesttype == NullTestType::IS_NULL;
            (test.argument()?.column()?.varattno, if is_null { Passing::Null } else { Passing::NoneOf(&[]) })
        } else if let Some(negated) = filter.negated() {
            (negated.column()?.varattno, Passing::OneOf(&[0]))
        } else {
            (filter.column()?.varattno, Passing::OneOf(&[1]))
        };
        self.tree.observe(&mut self.evidence, column, passing).then_some(column)
    }

    /// How many times more rows pass the filters than the catalog expects. `None` if the model has nothing to add.
    ///
    /// The catalog has the finer histogram of each column, so the model says only how they go together.
    pub fn correction(&self) -> Option<f64> {
        /// Rounding aside, the catalog's figure is a product unless it has statistics or a key on several columns.
        const ROUNDING: f64 = 0.01;
        if self.covered.len() < 2 {
            return None;
        }
        let selectivity = |clauses: &[Clause]| catalog::filter_selectivity(self.root, self.rel, clauses).get();
        let alone: Vec<f64> = self.covered.iter().map(|(_, clauses)| selectivity(clauses)).collect();
        let all: Vec<Clause> = self.covered.iter().flat_map(|(_, clauses)| clauses).copied().collect();
        let independent: f64 = alone.iter().product();
        if independent <= 0.0 || (selectivity(&all) / independent - 1.0).abs() > ROUNDING {
            return None;
        }
        let strictest = alone.iter().copied().fold(1.0, f64::min);
        Some(self.tree.lift(&self.evidence)?.min(strictest / independent))
    }

    /// For joins on these expressions, as far as each is a key.
    pub fn joined(&self, equalities: impl Iterator<Item = (EdgeId, Node)>) -> JoinedModel {
        let key = |(edge, term): (EdgeId, Node)| {
            let var = term.column().filter(|&var| self.has_column(var))?;
            Some((edge, self.synopsis.keys().iter().position(|key| key.columns == [var.varattno])?))
        };
        JoinedModel {
            tree: self.tree.clone(),
            filters: self.evidence.clone(),
            keys: equalities.filter_map(key).collect(),
        }
    }
}

fn is_leakproof(filter: Node) -> bool {
    filter.operator_arguments().is_none_or(|(operator, _)| lookup::get_func_leakproof(lookup::get_opcode(operator)))
}

/// `=` for `<>`, and `IN` for `NOT IN`.
fn opposite(filter: Node) -> Option<Node> {
    let (operator, arguments) = filter.operator_arguments()?;
    let negator = Some(lookup::get_negator(operator)).filter(|&negator| negator != pg_sys::Oid::INVALID)?;
    let [left, right] = arguments[..] else { return None };
    match filter.downcast::<pg_sys::ScalarArrayOpExpr>() {
        Some(list) => (!list.useOr).then(|| make::any_element(negator, list.inputcollid, left, right)),
        None => Some(make::comparison(negator, filter.comparison()?.collation, left, right)),
    }
}
