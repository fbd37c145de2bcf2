//! What the estimator needs to be told about the tables.

use super::{Estimate, KeyIndex, Sample, Sources};
use crate::graph::EdgeId;
use crate::relset::RelSet;
use crate::{Rows, Selectivity};
use std::rc::Rc;

/// One side of an equality: a term of an edge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TermRef {
    pub edge: EdgeId,
    pub term: usize,
}

/// A relation after its own filters.
#[derive(Clone, Default)]
pub struct TableFacts {
    pub estimate: Estimate,
    /// Its rows before the filters.
    pub all_rows: Rows,
    /// A lateral function's rows per call, if that is less than the one row of any estimate; else 1.
    pub rows_per_call: Rows,
    pub sample: Option<Rc<Sample>>,
    /// Whether the sample has only the rows that a policy shows. An index still finds the others.
    pub hides_rows: bool,
    /// Whether the table is sampled whole, and no row passes its filters.
    pub is_empty: bool,
}

/// Statistics that are fetched only when a join needs them.
pub trait Statistics {
    /// The fraction of its relation's rows in which a column is NULL.
    fn null_fraction(&mut self, _column: TermRef) -> Selectivity {
        Selectivity::NONE
    }

    /// The values that two sampled tables have on the given pairs of terms, comparable with each other.
    fn keys(&mut self, pairs: &[(TermRef, TermRef)]) -> Option<(Rc<KeyIndex>, Rc<KeyIndex>)>;

    /// The fraction of a table that is stored before the first row that passes its filters.
    fn fraction_stored_before_first_row(&mut self, _rel: usize) -> Selectivity {
        Selectivity::NONE
    }

    /// The fraction of two relations' row pairs that agree on all the given pairs of terms.
    fn selectivity(&mut self, pairs: &[(TermRef, TermRef)]) -> (Selectivity, Sources);

    /// The same for one equality, by the tables' models. Each side is an inner join, and names its table on the edge.
    fn modelled_selectivity(&mut self, _edge: EdgeId, _sides: [(usize, RelSet); 2]) -> Option<Selectivity> {
        None
    }

    /// The fraction of `left`'s rows that pass an edge which is no equality with any row at all, if it can be measured.
    fn fraction_with_partner(&mut self, _edge: EdgeId, _left: RelSet) -> Option<Selectivity> {
        None
    }

    /// Whether an edge between two uses of one table fails when a row meets itself, as `a.id < b.id` does.
    fn excludes_itself(&mut self, _edge: EdgeId) -> bool {
        false
    }

    /// The fraction of rows that pass an edge once an outer join has null-extended the relations `nullable`.
    fn null_extended_selectivity(&mut self, _edge: EdgeId, _nullable: RelSet) -> Option<Selectivity> {
        None
    }

    /// The fraction of row pairs that pass an edge which is no equality, if more is known than the edge says.
    fn filter_selectivity(&mut self, _edge: EdgeId) -> Option<(Selectivity, Sources)> {
        None
    }
}
