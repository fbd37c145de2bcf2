//! The indexes that planning may search: a table's own, or like ones of all its partitions taken as one.

use super::index_dive::MAX_ENTRIES;
use crate::pg::descriptions::{self, is_compiled};
use crate::pg::expression::Comparison;
use crate::pg::lookup;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Clause, Index, IndexColumn, Path, Rel, Root};
use crate::stats::synopsis;
use pgrx::pg_sys::{self, BitmapHeapPath, IndexPath, Oid};

/// Each look-up descends the index of each partition.
const MAX_PARTITIONS: usize = 64;

/// A condition on one key column, without its value.
#[derive(Clone, Copy)]
pub struct KeyTest {
    pub(super) place: i16,
    pub(super) strategy: u16,
    pub(super) value_type: Oid,
    pub(super) function: Oid,
    pub(super) collation: Oid,
    pub is_equality: bool,
}

#[derive(Clone)]
pub struct TableIndex {
    pub(super) root: Root,
    pub(super) rel: Rel,
    /// The tables that hold the rows, each with its index.
    pub(super) parts: Vec<(Rel, Index)>,
}

/// Whether an index has every row that the query wants of its table.
fn is_complete(index: Index) -> bool {
    !index.hypothetical && (index.indpred.is_null() || index.predOK) && !descriptions::is_being_rebuilt(index.indexoid)
}

/// A search of a GIN index cannot stop early, so it is made only where the server would make it too, and expects few rows.
fn is_wanted_gin(rel: Rel, index: Index) -> bool {
    let is_short = |scan: Ptr<IndexPath>| scan.indexselectivity * rel.tuples <= MAX_ENTRIES as f64;
    let scans_it = |path: Path| {
        let bitmap = path.downcast::<BitmapHeapPath>().and_then(|heap| heap.bitmap().downcast::<IndexPath>());
        !path.is_parameterized() && bitmap.is_some_and(|scan| scan.index() == index && is_short(scan))
    };
    index.relam == pg_sys::GIN_AM_OID && rel.paths().into_iter().any(scans_it)
}

impl TableIndex {
    pub fn all_of(root: Root, rel: Rel) -> Vec<TableIndex> {
        let leaves = root.leaves(rel);
        let Some((&first, others)) = leaves.split_first().filter(|_| leaves.len() <= MAX_PARTITIONS) else {
            return Vec::new();
        };
        // A partition without a sample may have been kept out of samples.
        let is_sampled = |leaf: &Rel| {
            let relid = root.entry(*leaf).relid;
            synopsis::lookup(relid).is_some_and(|it| it.sample_rows() > 0) || synopsis::pages_now(relid) == Some(0)
        };
        if first != rel && !leaves.iter().all(is_sampled) {
            return Vec::new();
        }
        let usable = |leaf: Rel| {
            let is_usable =
                move |&index: &Index| is_complete(index) && (index.is_btree() || is_wanted_gin(leaf, index));
            leaf.indexes().into_iter().filter(is_usable).map(move |index| TableIndex {
                root,
                rel,
                parts: vec![(leaf, index)],
            })
        };
        let in_all = |mut index: TableIndex| {
            for &leaf in others {
                let like = usable(leaf).find(|other| other.is_like(&index))?;
                index.parts.extend(like.parts);
            }
            Some(index)
        };
        usable(first).filter_map(in_all).collect()
    }

    fn first(&self) -> Index {
        self.parts[0].1
    }

    pub fn is_btree(&self) -> bool {
        self.first().is_btree()
    }

    pub fn is_unique(&self) -> bool {
        self.first().unique
    }

    pub fn key_count(&self) -> usize {
        self.first().nkeycolumns as usize
    }

    /// What a key column holds, in the columns of the relation itself.
    fn key(&self, place: usize) -> Option<(Node, IndexColumn)> {
        let (leaf, index) = self.parts[0];
        let expression = self.root.in_terms_of(self.rel, leaf, index.expression(place as i16 + 1)?)?;
        Some((expression.without_relabel(), index.key_column(place)?))
    }

    fn is_like(&self, other: &TableIndex) -> bool {
        let has_same = |place: usize| {
            self.key(place).zip(other.key(place)).is_some_and(|((ours, a), (theirs, b))| {
                ours.equals(theirs) && (a.family, a.input_type, a.collation) == (b.family, b.input_type, b.collation)
            })
        };
        (self.first().relam, self.key_count()) == (other.first().relam, other.key_count())
            && (0..self.key_count()).all(has_same)
    }

    pub fn holds(&self, place: usize, expression: Node) -> bool {
        self.key(place).is_some_and(|(key, _)| match (key.column(), expression.column()) {
            (Some(key), Some(var)) => (key.varno, key.varattno) == (var.varno, var.varattno),
            _ => key.equals(expression.without_relabel()),
        })
    }

    /// The filters that a partial index's condition stands for.
    pub fn implied(&self, filters: &[Clause]) -> Vec<Clause> {
        let [(leaf, index)] = self.parts[..] else { return Vec::new() };
        let is_implied =
            |filter: &Clause| leaf == self.rel && !index.indpred.is_null() && !index.filters().contains(filter);
        filters.iter().copied().filter(is_implied).collect()
    }

    /// The test that a comparison puts on a key column, and its other side.
    pub fn comparison(&self, place: usize, written: Comparison) -> Option<(KeyTest, Node)> {
        let comparison = if self.holds(place, written.left) { written } else { written.commuted()? };
        let test = self
            .test(place, comparison.operator, comparison.collation)
            .filter(|_| self.holds(place, comparison.left))?;
        Some((test, comparison.right))
    }

    /// `column operator value`, if the index can search for that.
    pub fn test(&self, place: usize, operator: Oid, collation: Oid) -> Option<KeyTest> {
        let (expression, key) =
            self.key(place).filter(|(_, key)| [collation, Oid::INVALID].contains(&key.collation))?;
        if !lookup::op_in_opfamily(operator, key.family) {
            return None;
        }
        let member = descriptions::family_member(operator, key.family);
        let function = lookup::get_opcode(operator);
        // An index compares keys with a page locked, where a function can be neither timed out nor cancelled.
        let comparison = match self.is_btree() {
            true => member.comparison,
            false => gin_comparison(key, expression.result_type()),
        };
        if member.left != key.input_type || !is_compiled(function) || !is_compiled(comparison) {
            return None;
        }
        let is_equality = self.is_btree() && member.strategy == pg_sys::BTEqualStrategyNumber;
        Some(KeyTest {
            place: place as i16 + 1,
            strategy: member.strategy as u16,
            value_type: member.right,
            function,
            collation,
            is_equality,
        })
    }
}

/// The class's own, or else that of the array's elements.
fn gin_comparison(key: IndexColumn, indexed: Oid) -> Oid {
    /// `GIN_COMPARE_PROC`, and `BTORDER_PROC` too.
    const COMPARISON: i16 = 1;
    let own = lookup::get_opfamily_proc(key.family, key.input_type, key.input_type, COMPARISON);
    let element = lookup::get_base_element_type(indexed);
    if own != Oid::INVALID || element == Oid::INVALID {
        return own;
    }
    let less = lookup::default_order(element).less;
    let is_plain = less != Oid::INVALID && lookup::is_base_or_enum(element);
    if is_plain { descriptions::family_member(less, lookup::order_family(element)).comparison } else { Oid::INVALID }
}
