//! The sample of a subquery, a CTE or a `UNION ALL`, made from those of the tables in it.
//!
//! Where the subquery only filters a table and looks rows up, it keeps that table's sampled rows and so its stored
//! keys. Otherwise it gets rows of its own: one per group, or those of all arms. Columns are made when asked for.

use super::{Budget, Joined, SampledTable};
use crate::pg::lookup::{self, Layout};
use crate::pg::memory;
use crate::pg::nodes::Node;
use cardinal_core::estimate::pairs::{scattered, shuffled};
use cardinal_core::estimate::{Selection, Sources};
use cardinal_core::synopsis::{Codes, Column, ColumnBuilder, Value, Weights};
use pgrx::pg_sys::{self, Datum};
use std::cell::OnceCell;
use std::rc::Rc;

/// A stored key's degrees stop describing a table whose rows a join repeats more often than this.
const MAX_REPEATS: f32 = 1.5;

/// Bytes of computed values to keep per column: about what a table's own sample has.
pub(super) const BLOB_BUDGET: usize = 1 << 20;

/// Copying and sorting a row's key costs about as much as this many operators.
const OPERATORS_PER_ROW: usize = 2;

/// One source of rows.
pub struct Arm {
    joined: Joined,
    /// Per row of `joined` its weight, unless that is still the table's.
    weights: Option<Vec<f32>>,
    is_grouped: bool,
    /// By column number, from 1.
    outputs: Vec<Option<Node>>,
}

impl Arm {
    /// An arm that returns `rows` rows; one for each group if there are `keys`.
    pub fn new(
        mut joined: Joined,
        outputs: Vec<Option<Node>>,
        keys: &[Node],
        rows: f64,
        budget: Budget,
    ) -> Option<Arm> {
        let mut weights = None;
        let mut total = joined.total();
        if !keys.is_empty() {
            let grouped = joined.groups(keys, total, false, budget).filter(|grouped| grouped.is_sound)?;
            let groups: Vec<_> = grouped.tally.representatives().collect();
            (joined.rows, joined.counts) = groups.iter().map(|group| (group.first_row, group.presence)).unzip();
            weights = Some(groups.iter().map(|group| group.weight).collect());
            total = grouped.tally.count().total();
        }
        // HAVING, LIMIT and the joins that the sample has not seen are taken to treat all rows alike.
        for count in &mut joined.counts {
            *count *= (rows / total) as f32;
        }
        (total > 0.0).then_some(Arm { joined, weights, is_grouped: !keys.is_empty(), outputs })
    }

    fn output(&self, column: i16) -> Option<Node> {
        *self.outputs.get(usize::try_from(column).ok()?.checked_sub(1)?)?
    }

    fn repeats(&self) -> bool {
        self.joined.counts.iter().any(|&count| count > MAX_REPEATS)
    }

    /// Gives it weights of its own, and keeps one row in `step`.
    fn detach(&mut self, step: usize) {
        let Joined { table, rows, counts, .. } = &mut self.joined;
        let places: Vec<usize> = scattered(rows.len()).take(rows.len().div_ceil(step)).collect();
        let stretch = rows.len() as f32 / places.len() as f32;
        let weight = |at: usize| match &self.weights {
            Some(weights) => weights[at],
            None => table.weights.weights[rows[at] as usize] * table.growth as f32,
        };
        self.weights = Some(places.iter().map(|&at| weight(at) * stretch).collect());
        (*rows, *counts) = places.iter().map(|&at| (rows[at], counts[at])).unzip();
    }
}

pub struct Derived {
    arms: Vec<Arm>,
    /// Per row of the arms, one arm after the other, its place among the sampled rows. Arms are interleaved, because
    /// a filter that runs out of budget has seen only the first rows.
    places: Vec<u32>,
    pub rows: f64,
    pub weights: Rc<Weights>,
    pub is_whole: bool,
    columns: Vec<OnceCell<Option<Rc<Column>>>>,
    budget: Budget,
}

impl Derived {
    /// `rows` is what the arms return together.
    pub fn new(mut arms: Vec<Arm>, rows: f64, budget: Budget) -> Option<Derived> {
        let repeats = arms.iter().any(Arm::repeats);
        let columns = vec![OnceCell::new(); arms.first()?.outputs.len() + 1];
        if let [Arm { joined, weights: None, .. }] = &arms[..]
            && !repeats
        {
            let weights = joined.table.weights.clone();
            let places = joined.rows.clone();
            let is_whole = joined.table.is_whole();
            return Some(Derived { arms, places, rows, weights, is_whole, columns, budget });
        }
        let count = |arms: &[Arm]| arms.iter().map(|arm| arm.joined.rows.len()).sum::<usize>();
        let step = (OPERATORS_PER_ROW * count(&arms)).div_ceil(budget.operators.max(1.0) as usize);
        for arm in &mut arms {
            arm.detach(step.max(1));
        }
        let places = shuffled(count(&arms));
        let mut weights = vec![0.0; places.len()];
        let own = arms.iter().flat_map(|arm| arm.weights.iter().flatten());
        for (&place, &weight) in places.iter().zip(own) {
            weights[place as usize] = weight;
        }
        let is_whole = !repeats && weights.iter().all(|&weight| weight == 1.0);
        let weights = Rc::new(Weights { weights: weights.into() });
        Some(Derived { arms, places, rows, weights, is_whole, columns, budget })
    }

    /// The only arm, if the sampled rows are those of its table.
    fn sharing(&self) -> Option<&Arm> {
        self.arms.first().filter(|arm| arm.weights.is_none())
    }

    pub fn growth(&self) -> f64 {
        self.sharing().map_or(1.0, |arm| arm.joined.table.growth)
    }

    pub fn source(&self) -> Sources {
        let looked_up =
            self.arms.iter().flat_map(|arm| &arm.joined.lookups).map(|(table, _)| table.source & Sources::POLICY);
        self.arms.iter().map(|arm| arm.joined.table.source).chain(looked_up).collect()
    }

    pub fn all(&self) -> Selection {
        let counts = self.arms.iter().flat_map(|arm| arm.joined.counts.iter().copied());
        Selection::counted(self.weights.clone(), self.places.iter().copied().zip(counts))
    }

    /// Whether its rows are groups of this sample, which has missed most of the groups.
    pub fn has_few_groups_of(&self, sample: &Rc<Weights>) -> bool {
        let misses_groups = |arm: &Arm| arm.is_grouped && self.rows > 2.0 * self.places.len() as f64;
        self.arms.iter().any(|arm| misses_groups(arm) && Rc::ptr_eq(&arm.joined.table.weights, sample))
    }

    /// The table whose sampled rows these are, and its columns that these columns pass on.
    pub fn passed_on(&self, columns: &[i16]) -> Option<(&SampledTable, Vec<i16>)> {
        let arm = self.sharing()?;
        let own = |&column: &i16| {
            let var = arm.output(column)?.downcast::<pg_sys::Var>()?;
            (var.varlevelsup == 0 && var.varno as u32 == arm.joined.table.rel.relid).then_some(var.varattno)
        };
        Some((&arm.joined.table, columns.iter().map(own).collect::<Option<_>>()?))
    }

    pub fn column(&self, column: i16) -> Option<Rc<Column>> {
        memory::check_stack_depth();
        match self.passed_on(&[column]) {
            Some((table, columns)) => table.column(columns[0]),
            None => self.columns.get(usize::try_from(column).ok()?)?.get_or_init(|| self.compute(column)).clone(),
        }
    }

    fn compute(&self, column: i16) -> Option<Rc<Column>> {
        let of_type = self.arms[0].output(column)?.result_type();
        let layout = lookup::layout(of_type);
        // The builder gets each value that is computed, and `entries` says which of those each row has.
        let mut builder = ColumnBuilder::new(layout.by_value, BLOB_BUDGET);
        let mut pushed = 0_u32;
        let mut entries = Vec::new();
        for arm in &self.arms {
            let output = arm.output(column).filter(|output| output.result_type() == of_type)?;
            let rows = &arm.joined.rows;
            let budget = self.budget.part(self.arms.len());
            let places: Vec<usize> = scattered(rows.len()).collect();
            let found = arm.joined.expression(output)?.map(places.iter().map(|&at| rows[at]), budget, |value| {
                // SAFETY: the value is the output's, whose type has this layout.
                builder.push(unsafe { stored(value, layout) });
                pushed += 1;
                pushed - 1
            })?;
            let start = entries.len();
            entries.resize(start + rows.len(), None);
            for (&at, entry) in places.iter().zip(found) {
                entries[start + at] = entry;
            }
        }
        let built = builder.finish(None);
        let code = |entry: Option<u32>| entry.map_or(built.unknown_code(), |entry| built.codes.get(entry as usize));
        let mut codes = vec![built.null_code() as u32; self.weights.weights.len()];
        for (&place, entry) in self.places.iter().zip(entries) {
            codes[place as usize] = code(entry) as u32;
        }
        let has_unknown = codes.contains(&(built.unknown_code() as u32));
        Some(Rc::new(Column { codes: Codes::new(codes), has_unknown, ..built }))
    }
}

/// A value as a dictionary keeps it. It may allocate in the current memory context.
///
/// # Safety
/// The value's type has this layout, and the result is used while the value lives.
pub(super) unsafe fn stored<'a>(value: Option<Datum>, layout: Layout) -> Value<'a> {
    let Layout { length, by_value } = layout;
    // SAFETY: a datum that is not passed by value points to as many bytes as its type or its header says.
    unsafe {
        match (value, length) {
            (None, _) => Value::Null,
            (Some(word), _) if by_value => Value::Word(word.value() as u64),
            (Some(fixed), 1..) => Value::Blob(std::slice::from_raw_parts(fixed.cast_mut_ptr(), length as usize)),
            (Some(varying), -1) if pg_sys::toast_raw_datum_size(varying) <= BLOB_BUDGET => {
                let whole = pg_sys::pg_detoast_datum(varying.cast_mut_ptr());
                Value::Blob(std::slice::from_raw_parts(whole.cast(), pgrx::varsize_4b(whole)))
            }
            _ => Value::Unknown,
        }
    }
}
