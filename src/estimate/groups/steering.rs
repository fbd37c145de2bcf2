//! Makes the server's `estimate_num_groups` arrive at our number. It has no hook, but it asks for statistics.
//!
//! It reduces each key to its columns, multiplies their distinct counts, and caps the product at a tenth of their
//! relation's rows. So until the grouping is planned, each column answers with its key's own number of values, and
//! names a stand-in relation of ten times our number of groups. All keys together then give our number, and a part
//! of them, as in a grouping set or an incremental sort, gives that part's product.
//!
//! The stand-in is only ever the `rel` of such an answer: it is in none of the planner's lists and has no paths.

use super::count::Counted;
use crate::estimate::result::columns_of;
use crate::pg::column_answer::ColumnAnswer;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Rel, Root};
use pgrx::pg_sys;

pub struct Steering {
    pub root: Root,
    /// Each column's range table entry, its number and its answer.
    columns: Vec<(Ptr<pg_sys::RangeTblEntry>, i16, f64)>,
    keys: Vec<Node>,
    stand_in: Rel,
    /// Relations whose statistics on expressions are put aside meanwhile: the server reads them without a hook.
    extended: Vec<(Rel, *mut pg_sys::List)>,
}

impl Steering {
    pub fn new(root: Root, counted: &Counted) -> Option<Steering> {
        // The server counts two values for a Boolean key without asking.
        let (flags, keys): (Vec<_>, Vec<_>) =
            counted.keys.iter().copied().partition(|(key, _)| key.result_type() == pg_sys::BOOLOID);
        let groups = (counted.groups / 2_f64.powi(flags.len() as i32)).round().max(1.0);
        let (mut columns, mut rels) = (Vec::<(Ptr<pg_sys::RangeTblEntry>, i16, f64)>::new(), Vec::new());
        for &(key, values) in &keys {
            for (nth, var) in columns_of(key).into_iter().enumerate() {
                let rel = root.rel(var.varno as usize)?;
                let (entry, values) = (root.entry(rel), if nth == 0 { values.ceil() } else { 1.0 });
                match columns.iter_mut().find(|known| known.0 == entry && known.1 == var.varattno) {
                    Some(known) => known.2 = (known.2 * values).min(groups),
                    None => columns.push((entry, var.varattno, values.clamp(1.0, groups))),
                }
                rels.push(rel);
            }
        }
        let product: f64 = columns.iter().map(|column| column.2).product();
        let first = columns.first_mut()?;
        first.2 = (first.2 * (groups / product).max(1.0)).ceil().min(groups);
        // SAFETY: the stand-in is a new copy of a relation, and only fields of plain numbers and lists are changed.
        unsafe {
            let stand_in = pg_sys::palloc(size_of::<pg_sys::RelOptInfo>()).cast::<pg_sys::RelOptInfo>();
            stand_in.copy_from(rels[0].raw(), 1);
            ((*stand_in).tuples, (*stand_in).rows) = (10.0 * groups, 10.0 * groups);
            ((*stand_in).statlist, (*stand_in).indexlist) = (std::ptr::null_mut(), std::ptr::null_mut());
            let put_aside = |rel: Rel| (rel, std::mem::replace(&mut (*rel.raw()).statlist, std::ptr::null_mut()));
            let extended = rels.into_iter().map(put_aside).filter(|(_, list)| !list.is_null()).collect();
            let keys = keys.iter().map(|(key, _)| key.without_relabel()).collect();
            Some(Steering { root, columns, keys, stand_in: Ptr::of(stand_in), extended })
        }
    }

    /// The answer for a column, if it belongs to a key.
    pub fn column(&self, entry: Ptr<pg_sys::RangeTblEntry>, column: i16) -> Option<ColumnAnswer> {
        let known = self.columns.iter().find(|known| known.0 == entry && known.1 == column)?;
        Some(ColumnAnswer { distinct: known.2, null_fraction: 0.0, stand_in: Some(self.stand_in) })
    }

    /// Whether an index's column is a key's expression, which must be judged by its columns rather than by the index.
    pub fn is_key(&self, index: pg_sys::Oid, column: i16) -> bool {
        let indexes = self.root.base_rels().into_iter().flat_map(|rel| rel.indexes());
        let mut expressions = indexes.filter(|it| it.indexoid == index).filter_map(|it| it.expression(column));
        expressions.any(|expression| self.keys.iter().any(|key| key.equals(expression.without_relabel())))
    }

    pub fn finish(self) {
        // SAFETY: each list is the relation's own.
        self.extended.iter().for_each(|&(rel, list)| unsafe { (*rel.raw()).statlist = list });
    }
}
