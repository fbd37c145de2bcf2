//! A sample of what a query block's scans and joins return.

use super::expression::{Expression, Input};
use super::{Budget, SampledTable};
use crate::pg::allowance;
use crate::pg::nodes::Node;
use crate::stats::synopsis::KeyHasher;
use cardinal_core::estimate::group_sizes::GroupMember;
use cardinal_core::estimate::groups::{GroupTally, by_page, presence};
use cardinal_core::estimate::pairs::scattered;
use cardinal_core::synopsis::{combine, mix};
use pgrx::pg_sys;
use std::rc::Rc;

/// Groups are counted on this many rows first, which is enough whenever they are few.
const FIRST_ROWS: usize = 2000;

/// Fewer rows than this say little about the groups that they miss.
const MIN_ROWS: usize = 30;

/// A difference of less than this fraction changes no plan.
const NEGLIGIBLE: f64 = 0.01;

pub struct Joined {
    pub table: SampledTable,
    /// The table's sampled rows that take part, and the result's rows for each table row like them.
    pub rows: Vec<u32>,
    pub counts: Vec<f32>,
    /// Other tables, each with the row that every sampled row leads to.
    pub lookups: Vec<(SampledTable, Rc<[u32]>)>,
}

/// The groups of some expressions.
pub struct Grouped {
    pub tally: GroupTally,
    /// Each expression's own number of values, if they were asked for.
    pub apart: Vec<f64>,
    /// Whether it rests on enough rows to overrule the catalog.
    pub is_sound: bool,
}

/// Some of the rows, by their places, with a number for each key's value in each.
struct Numbered {
    places: Vec<usize>,
    values: Vec<Vec<Option<u64>>>,
    /// Those of them in which every key is known.
    known: Vec<usize>,
}

impl Joined {
    /// Whether it has the columns of the relation with this range table index.
    pub fn covers(&self, index: u32) -> bool {
        self.table.rel.relid == index || self.lookups.iter().any(|(table, _)| table.rel.relid == index)
    }

    /// The rows that it stands for.
    pub fn total(&self) -> f64 {
        let weights = &self.table.weights.weights;
        let each = self.rows.iter().zip(&self.counts).map(|(&row, count)| f64::from(weights[row as usize] * count));
        each.sum::<f64>() * self.table.growth
    }

    /// Keeps the sampled rows that stand for the first `rows` rows in the order of one of its table's columns.
    pub fn keep_first(&mut self, key: Node, descending: bool, nulls_first: bool, rows: f64) {
        let Some(column) = key.column().and_then(|var| self.table.column_of(var)) else { return };
        if !column.sorted || column.has_unknown {
            return;
        }
        let mut order: Vec<usize> = (0..self.rows.len()).collect();
        order.sort_by_cached_key(|&at| column.place_in_order(self.rows[at] as usize, descending, nulls_first));
        let weights = &self.table.weights.weights;
        let least = if self.table.is_whole() { 0 } else { MIN_ROWS };
        let mut kept = 0;
        let mut covered = 0.0;
        while kept < order.len() && (covered < rows || kept < least) {
            let at = order[kept];
            covered += f64::from(weights[self.rows[at] as usize] * self.counts[at]) * self.table.growth;
            kept += 1;
        }
        order.truncate(kept);
        order.sort_unstable();
        (self.rows, self.counts) = order.iter().map(|&at| (self.rows[at], self.counts[at])).unzip();
    }

    pub(super) fn expression(&self, node: Node) -> Option<Expression> {
        Expression::new(self.table.root, node, |var| {
            match self.lookups.iter().find(|(table, _)| table.rel.relid == var.varno as u32) {
                Some((table, via)) => Some(Input { via: Some(via.clone()), ..table.input(var)? }),
                None => self.table.input(var),
            }
        })
    }

    /// The groups among the `rows` rows that are left in the end. With `apart`, each expression's own too.
    pub fn groups(&self, keys: &[Node], rows: f64, apart: bool, budget: Budget) -> Option<Grouped> {
        let keys: Vec<Expression> = keys.iter().map(|&key| self.expression(key)).collect::<Option<_>>()?;
        let kept = (rows / self.total().max(f64::MIN_POSITIVE) * self.table.growth.min(1.0)).min(1.0) as f32;
        // Counting them takes fewer rows than judging their sizes does.
        let affordable = self.affordable(&keys, budget.part(3));
        if affordable > 2 * FIRST_ROWS {
            let first = self.tally(&keys, FIRST_ROWS, kept, apart, budget)?;
            if first.is_sound && first.tally.count().unseen < NEGLIGIBLE * first.tally.count().seen {
                return Some(first);
            }
        }
        self.tally(&keys, affordable, kept, apart, budget)
    }

    fn tally(&self, keys: &[Expression], limit: usize, kept: f32, apart: bool, budget: Budget) -> Option<Grouped> {
        let numbered = self.number(keys, limit, false, budget)?;
        let tally = |keys: &[Vec<Option<u64>>]| -> GroupTally {
            let members = self.members_by(&numbered, keys);
            let left = |member: GroupMember| GroupMember { count: presence(member.count, kept), ..member };
            match self.table.pages() {
                Some((pages, weight)) => by_page(members, pages, weight).into_iter().map(left).collect(),
                None => members.map(left).collect(),
            }
        };
        let alone = numbered.values.chunks(1).filter(|_| apart && keys.len() > 1).map(|key| tally(key).count().total());
        let is_sound = numbered.known.len() >= MIN_ROWS || self.table.is_whole();
        Some(Grouped { apart: alone.collect(), tally: tally(&numbered.values), is_sound })
    }

    /// As many sampled rows as the budget covers, by group. They stand for the `rows` rows that are left in the end.
    ///
    /// With `hashed`, a group has the same number in any other sample.
    pub fn members(&self, keys: &[Node], rows: f64, hashed: bool, budget: Budget) -> Option<Vec<GroupMember>> {
        let keys: Vec<Expression> = keys.iter().map(|&key| self.expression(key)).collect::<Option<_>>()?;
        let numbered = self.number(&keys, self.affordable(&keys, budget), hashed, budget)?;
        if numbered.known.len() < MIN_ROWS && !self.table.is_whole() {
            return None;
        }
        let scale = (rows / self.total().max(1.0) * self.table.growth.min(1.0)) as f32;
        // The two figures are sums of the same rows in different orders, and a whole count must stay whole.
        let scale = if (scale - 1.0).abs() < NEGLIGIBLE as f32 { 1.0 } else { scale };
        Some(
            self.members_by(&numbered, &numbered.values)
                .map(|it| GroupMember { count: it.count * scale, ..it })
                .collect(),
        )
    }

    fn affordable(&self, keys: &[Expression], budget: Budget) -> usize {
        /// Tallying a row costs about as much as this many operators for each key.
        const OPERATORS_PER_KEY: usize = 4;
        (budget.operators as usize / (OPERATORS_PER_KEY * keys.len().max(1))).max(FIRST_ROWS).min(self.rows.len())
    }

    fn number(&self, keys: &[Expression], limit: usize, hashed: bool, budget: Budget) -> Option<Numbered> {
        let places: Vec<usize> = scattered(self.rows.len()).take(limit).collect();
        let budget = budget.part(keys.iter().filter(|key| key.plain().is_none()).count());
        let values = keys.iter().map(|key| numbers(key, places.iter().map(|&at| self.rows[at]), hashed, budget));
        let values: Vec<Vec<Option<u64>>> = values.collect::<Option<_>>()?;
        let known: Vec<usize> = (0..places.len()).filter(|&n| values.iter().all(|key| key[n].is_some())).collect();
        let is_enough = !known.is_empty() && (known.len() == places.len() || known.len() >= MIN_ROWS);
        is_enough.then_some(Numbered { places, values, known })
    }

    /// The known rows, grouped by some of the keys.
    fn members_by(&self, numbered: &Numbered, keys: &[Vec<Option<u64>>]) -> impl Iterator<Item = GroupMember> {
        let stretch = (self.rows.len() as f64 / numbered.known.len() as f64 * self.table.growth.max(1.0)) as f32;
        allowance::interruptible(numbered.known.iter()).map(move |&n| {
            let at = numbered.places[n];
            let group = keys.iter().filter_map(|key| key[n]).fold(0, combine);
            let weight = self.table.weights.weights[self.rows[at] as usize] * stretch;
            GroupMember { group, row: self.rows[at], weight, count: self.counts[at] }
        })
    }
}

/// Per row a number that equal values share.
fn numbers(
    key: &Expression,
    rows: impl Iterator<Item = u32>,
    hashed: bool,
    budget: Budget,
) -> Option<Vec<Option<u64>>> {
    use pg_sys::{DEFAULT_COLLATION_OID, Oid};
    let (of_type, collation) = (key.node.result_type(), key.node.collation());
    // A dictionary tells values apart by their bytes, which will do unless the type or the collation is looser.
    let is_bytewise = of_type.to_u32() < pg_sys::FirstNormalObjectId
        && of_type != pg_sys::NUMERICOID
        && [Oid::INVALID, DEFAULT_COLLATION_OID].contains(&collation);
    if let Some(input) = key.plain().filter(|_| is_bytewise && !hashed) {
        let known = |code: usize| (code != input.column.unknown_code()).then_some(code as u64);
        return Some(allowance::interruptible(rows).map(|row| known(input.code(row))).collect());
    }
    let hasher = KeyHasher::new(of_type, collation)?;
    // SAFETY: the value is the expression's, and the hasher was made for its type.
    key.map(rows, budget, |value| value.map_or(mix(u64::MAX), |value| unsafe { hasher.value(value) }))
}
