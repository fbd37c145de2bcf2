//! A sample of a join's result: one table's sampled rows, each with the rows that it looks up in other tables.

use super::messages::{KeyPair, Messages, Values};
use super::{NEARLY_ALL, Sample};
use crate::graph::{JoinKind, reachable};
use crate::relset::RelSet;
use std::rc::Rc;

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
struct KeyLookup {
    from: usize,
    to: usize,
    key_pair: Rc<KeyPair>,
}

/// A table that could be the root, with the look-ups from it and the number of wanted tables that they reach.
struct Root {
    rel: usize,
    steps: Vec<KeyLookup>,
    reached: usize,
}

impl Messages {
    /// The look-ups that lead from `root` to tables of `wanted`, in an order in which they can be made.
    fn steps(&mut self, root: usize, within: RelSet, wanted: RelSet, whole_only: bool) -> Vec<KeyLookup> {
        let mut steps = Vec::new();
        let (mut reached, mut open) = (RelSet::single(root), vec![root]);
        while let Some(from) = open.pop().filter(|_| !wanted.is_subset(reached)) {
            for to in ((self.neighbours(from) & within) - reached).iter() {
                if whole_only && !self.sample(to).is_some_and(|sample| sample.whole) {
                    continue;
                }
                let pairs = self.pairs(from, to);
                let declared = pairs.iter().any(|(_, to)| self.graph.edges[to.edge as usize].terms[to.term].unique);
                if let Some(key_pair) =
                    self.key_pair(&pairs).filter(|key_pair| declared || key_pair.child.key.max_degree <= 1.0)
                {
                    steps.push(KeyLookup { from, to, key_pair });
                    reached = reached.with(to);
                    open.push(to);
                }
            }
        }
        let mut needed = wanted;
        steps.reverse();
        steps.retain(|step| {
            let is_needed = needed.contains(step.to);
            if is_needed {
                needed = needed.with(step.from);
            }
            is_needed
        });
        steps.reverse();
        steps
    }

    fn follow(&self, root: &Sample, steps: &[KeyLookup]) -> Vec<(usize, Vec<u32>)> {
        let mut lookups: Vec<(usize, Vec<u32>)> = Vec::new();
        for KeyLookup { from, to, key_pair } in steps {
            let (places, slots) = (key_pair.parent.places_in(&key_pair.child), key_pair.child.key.values.len());
            let mut by_slot = vec![NO_ROW; slots + 2];
            for &row in self.tables[*to].sample.iter().flat_map(|sample| &sample.rows) {
                by_slot[key_pair.child.key.slots.get(row as usize)] = row;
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
            // A residual condition lets rows through an anti join that their keys alone would stop.
            let is_known = join.min_left.contains(root) && (!is_anti || crossing.all(|edge| edge.hashable));
            let Some(head) = (self.neighbours(root) & join.min_right).first().filter(|_| is_known) else { continue };
            let (Some(sample), Some(key_pair)) = (self.sample(head), self.key_pair(&self.pairs(root, head))) else {
                continue;
            };
            let below = self.values(head, &sample, reachable(head, peers[head], |rel| self.neighbours(rel)));
            let chances = self.match_chances(&key_pair, &below, &values.rows);
            let survives = |chance: f32| if is_anti { 1.0 - chance.min(1.0) } else { chance.min(1.0) };
            for (value, chance) in values.values.to_mut().iter_mut().zip(chances) {
                *value *= survives(chance);
            }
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
        let mut roots: Vec<Root> = Vec::new();
        for root in set.iter() {
            let steps = self.steps(root, set, wanted, whole_only);
            let reached = steps.iter().map(|step| step.to).collect::<RelSet>().with(root);
            roots.push(Root { rel: root, steps, reached: (reached & wanted).len() });
        }
        let most = roots.iter().map(|root| root.reached).max()?;
        roots.retain(|root| root.reached == most);
        roots.sort_by_key(|root| self.rank(root.rel));
        // Only the rows of the table in the middle show which wanted rows another table's filter goes with.
        let is_filtered = |rel: usize| self.tables[rel].estimate.rows < self.tables[rel].all_rows * NEARLY_ALL;
        let middle = (roots.len() > 1 && (set - wanted).iter().any(is_filtered)).then(|| roots.len() - 1);
        for at in middle.into_iter().chain([0]) {
            let Root { rel: root, steps, .. } = &roots[at];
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
