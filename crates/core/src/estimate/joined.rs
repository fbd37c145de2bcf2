//! A sample of a join's result: one table's sampled rows, each with the rows that it looks up in other tables.

use super::groups::Tally;
use super::messages::{Link, Messages, Values};
use super::{KeyIndex, Sample};
use crate::graph::{JoinKind, reachable};
use crate::relset::RelSet;

/// Stands for a row that is not in its table's sample.
pub const NO_ROW: u32 = u32::MAX;

/// In a larger join only the wanted tables are looked at.
const MAX_TABLES: usize = 20;

/// A larger table makes a better root than a smaller one only if this many of its sampled rows take part.
const MIN_ROOT_ROWS: usize = 200;

pub struct SampledJoin {
    pub root: usize,
    /// The root's sampled rows that take part, and the join's rows for each table row like them.
    pub rows: Vec<u32>,
    pub counts: Vec<f32>,
    /// Other tables, each with the row that every sampled row of the root leads to, or [`NO_ROW`].
    pub lookups: Vec<(usize, Vec<u32>)>,
}

/// One step of a chain of look-ups: from a table to the next, by a key that is unique there.
type Step = (usize, usize, Link);

impl Messages {
    fn neighbours(&self, rel: usize) -> RelSet {
        self.equalities[rel].iter().map(|equality| equality.2).collect()
    }

    /// The look-ups that lead from `root` to tables of `wanted`, in an order in which they can be made.
    fn steps(&mut self, root: usize, within: RelSet, wanted: RelSet, whole_only: bool) -> Vec<Step> {
        let (mut steps, mut reached, mut open) = (Vec::<Step>::new(), RelSet::single(root), vec![root]);
        while let Some(from) = open.pop().filter(|_| !wanted.is_subset(reached)) {
            for to in ((self.neighbours(from) & within) - reached).iter() {
                if whole_only && !self.sample(to).is_some_and(|sample| sample.whole) {
                    continue;
                }
                let pairs = self.pairs(from, to);
                let declared = pairs.iter().any(|(_, to)| self.graph.edges[to.edge as usize].terms[to.term].unique);
                if let Some(link) = self.link(&pairs).filter(|link| declared || link.1.key.max_degree <= 1.0) {
                    steps.push((from, to, link));
                    reached = reached.with(to);
                    open.push(to);
                }
            }
        }
        let mut needed = wanted;
        steps.reverse();
        steps.retain(|&(from, to, _)| {
            needed |= needed.contains(to).then_some(from).into_iter().collect();
            needed.contains(to)
        });
        steps.reverse();
        steps
    }

    fn follow(&self, root: &Sample, steps: &[Step]) -> Vec<(usize, Vec<u32>)> {
        let mut lookups: Vec<(usize, Vec<u32>)> = Vec::new();
        for (from, to, link) in steps {
            let (places, slots) = (link.0.places_in(&link.1), link.1.key.values.len());
            let mut by_slot = vec![NO_ROW; slots + 2];
            for &row in self.tables[*to].sample.iter().flat_map(|sample| &sample.rows) {
                by_slot[link.1.key.slots.get(row as usize)] = row;
            }
            by_slot[slots] = NO_ROW;
            let before = lookups.iter().find(|(rel, _)| rel == from).map(|(_, rows)| rows);
            let mut found = vec![NO_ROW; root.weights.weights.len()];
            for &row in &root.rows {
                let start = before.map_or(row, |before| before[row as usize]);
                if start != NO_ROW {
                    found[row as usize] = by_slot[places.get(start as usize)];
                }
            }
            lookups.push((*to, found));
        }
        lookups
    }

    /// Weighs the root's rows by their chance to survive the semi and anti joins on its own keys.
    fn apply_semi_joins(&mut self, root: usize, values: &mut Values, peers: &[RelSet]) {
        let graph = self.graph.clone();
        for join in graph.specials.iter().filter(|join| matches!(join.kind, JoinKind::Semi | JoinKind::Anti)) {
            let (right, is_anti) = (join.written_right, join.kind == JoinKind::Anti);
            let mut crossing =
                graph.edges.iter().filter(|edge| edge.rels.overlaps(right) && !edge.rels.is_subset(right));
            // A further condition lets rows through an anti join that their keys alone would stop.
            let is_known = join.min_left.contains(root) && (!is_anti || crossing.all(|edge| edge.hashable));
            let Some(head) = (self.neighbours(root) & join.min_right).first().filter(|_| is_known) else { continue };
            let (Some(sample), Some(link)) = (self.sample(head), self.link(&self.pairs(root, head))) else { continue };
            let below = self.values(head, &sample, reachable(head, peers[head], |rel| self.neighbours(rel)));
            let chances = self.deliver_existence(&link, &below, &values.rows);
            let survives = |chance: f32| if is_anti { 1.0 - chance.min(1.0) } else { chance.min(1.0) };
            values.values.to_mut().iter_mut().zip(chances).for_each(|(value, chance)| *value *= survives(chance));
        }
    }

    /// Samples the inner join around the largest table of `wanted`, from the root that leads to most of them.
    ///
    /// With `whole_only`, every look-up finds its row.
    pub fn sampled_join(&mut self, wanted: RelSet, peers: &[RelSet], whole_only: bool) -> Option<SampledJoin> {
        let largest = wanted.iter().filter(|&rel| self.sample(rel).is_some()).max_by_key(|&rel| self.rank(rel))?;
        let within = if self.tables.len() <= MAX_TABLES { peers[largest] } else { peers[largest] & wanted };
        let set = reachable(largest, within, |rel| self.neighbours(rel));
        let wanted = wanted & set;
        let mut roots: Vec<(usize, usize, Vec<Step>)> = Vec::new();
        for root in set.iter() {
            let steps = self.steps(root, set, wanted, whole_only);
            let reached = steps.iter().map(|step| step.1).collect::<RelSet>().with(root);
            roots.push(((reached & wanted).len(), root, steps));
        }
        let most = roots.iter().map(|root| root.0).max()?;
        roots.retain(|root| root.0 == most);
        roots.sort_by_key(|root| self.rank(root.1));
        // Only the rows of the table in the middle show which wanted rows another table's filter goes with.
        let is_filtered = |rel: usize| self.tables[rel].estimate.rows < 0.9 * self.tables[rel].all_rows;
        let middle = (roots.len() > 1 && (set - wanted).iter().any(is_filtered)).then(|| roots.len() - 1);
        for at in middle.into_iter().chain([0]) {
            let (_, root, steps) = &roots[at];
            let sample = self.sample(*root)?;
            let mut values = self.values(*root, &sample, set);
            if self.tables.len() <= MAX_TABLES {
                self.apply_semi_joins(*root, &mut values, peers);
            }
            let (rows, counts): (Vec<u32>, Vec<f32>) = (values.rows.iter().zip(values.values.iter()))
                .filter(|(_, value)| **value > 0.0)
                .map(|(&row, &value)| (row, value * (values.scale / sample.growth) as f32))
                .unzip();
            if at == 0 || sample.whole || rows.len() >= MIN_ROOT_ROWS {
                return Some(SampledJoin { root: *root, rows, counts, lookups: self.follow(&sample, steps) });
            }
        }
        None
    }
}

/// Per slot of a key without degrees, how many present values it stands for: a sampled value is there for certain,
/// and one that was met only once also speaks for those that the sample missed.
pub(super) fn values_present(key: &KeyIndex, weights: &[f32], rows: &[u32], chances: &[f32]) -> Vec<f32> {
    let (mut tally, slots) = (Tally::default(), key.key.values.len());
    for (&row, &chance) in rows.iter().zip(chances).filter(|(_, chance)| **chance > 0.0) {
        let slot = key.key.slots.get(row as usize);
        if slot < slots {
            tally.add(slot as u64, slot as u32, weights[row as usize], chance);
        }
    }
    let mut present = vec![0.0; slots + 2];
    tally.representatives().for_each(|(slot, weight, presence)| present[slot as usize] = weight * presence);
    present
}

/// In a self join on a key without degrees, a sampled row meets itself for certain: that is one row, not its weight.
///
/// `message` has a value for each of `rows`. Both lists of rows ascend.
pub(super) fn count_own_row_once(key: &KeyIndex, child: &Sample, below: &Values, rows: &[u32], message: &mut [f32]) {
    below.each_own(rows, |at, value| {
        let row = rows[at] as usize;
        if key.key.slots.get(row) < key.key.values.len() {
            message[at] = (message[at] - (child.weights.weights[row] - 1.0) * value).max(value);
        }
    });
}
