//! The selectivity of an equality, from the models of the tables on its two sides.
//!
//! A side sends a message: its rows for an average value of each level. A level with 10 values, for each of which one
//! side has 30 rows and the other 20, gives 6,000 pairs.

use super::{Evidence, LEVELS, Level, Subject, Tree};
use crate::Selectivity;
use crate::estimate::MEDIAN_UNSEEN;
use crate::graph::EdgeId;
use crate::relset::RelSet;
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// A side is described by at most this many tables, the nearest. Farther ones say little about its keys.
const MAX_TABLES: usize = 5;

/// A table of a query.
pub struct JoinedModel {
    pub tree: Rc<Tree>,
    pub filters: Evidence,
    /// The equalities on its keys, each with the key's place in the header.
    pub keys: Vec<(EdgeId, usize)>,
}

/// An equality's tables, as far as their levels compare with each other.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Meeting {
    edge: EdgeId,
    domain: u64,
}

#[derive(Clone)]
struct Message {
    /// Per level.
    values: [f64; LEVELS],
    rows_per_value: [f64; LEVELS],
    null_rows: f64,
}

impl Message {
    fn rows(&self) -> f64 {
        self.values.iter().zip(&self.rows_per_value).map(|(values, rows)| values * rows).sum::<f64>() + self.null_rows
    }

    fn joined(mut self, other: &Message) -> Message {
        for level in 0..LEVELS {
            // The tables may have been analyzed at different times. Each value of the side with fewer is on the other.
            let (ours, theirs) = (self.values[level], other.values[level]);
            self.values[level] = ours.min(theirs);
            self.rows_per_value[level] *= other.rows_per_value[level];
        }
        Message { null_rows: 0.0, ..self }
    }
}

pub struct ModelJoins {
    /// By the relation's number.
    tables: Vec<Option<JoinedModel>>,
    /// By a table, the equality that it is asked about, and the tables behind it.
    messages: FxHashMap<(usize, Meeting, RelSet), Option<Rc<Message>>>,
}

impl ModelJoins {
    pub fn new(tables: Vec<Option<JoinedModel>>) -> ModelJoins {
        ModelJoins { tables, messages: FxHashMap::default() }
    }

    /// The fraction of two sides' pairs that agree on an edge. Each side is an inner join, and names its table on the edge.
    pub fn selectivity(&mut self, edge: EdgeId, sides: [(usize, RelSet); 2]) -> Option<Selectivity> {
        let [meeting, other] = sides.map(|(rel, _)| self.meetings(rel).find(|(it, _)| it.edge == edge).map(|it| it.0));
        let meeting = meeting.filter(|_| meeting == other)?;
        let [left, right] = sides.map(|(rel, side)| self.message_of_side(meeting, self.nearest(rel, side)));
        let (left, right) = (left?, right?);
        let pairs = left.rows() * right.rows();
        let matches = left.joined(&right).rows();
        (matches > 0.0 && pairs.is_finite()).then(|| Selectivity::clamped(matches / pairs))
    }

    fn meetings(&self, rel: usize) -> impl Iterator<Item = (Meeting, usize)> {
        self.tables[rel].iter().flat_map(|table| {
            let meeting = |&(edge, key)| Some((Meeting { edge, domain: table.tree.degrees(key)?.domain }, key));
            table.keys.iter().filter_map(meeting)
        })
    }

    fn tables_at(&self, meeting: Meeting, within: RelSet) -> RelSet {
        within.iter().filter(|&rel| self.meetings(rel).any(|(other, _)| other == meeting)).collect()
    }

    fn neighbours(&self, rel: usize, within: RelSet) -> RelSet {
        self.meetings(rel).map(|(meeting, _)| self.tables_at(meeting, within)).collect()
    }

    fn nearest(&self, rel: usize, side: RelSet) -> RelSet {
        let (mut found, mut next) = (vec![rel], 0);
        while next < found.len() && found.len() < MAX_TABLES {
            let known: RelSet = found.iter().copied().collect();
            found.extend(self.neighbours(found[next], side - known).iter());
            next += 1;
        }
        found.into_iter().take(MAX_TABLES).collect()
    }

    /// A table that two ways lead to is counted on the first.
    fn message_of_side(&mut self, meeting: Meeting, side: RelSet) -> Option<Message> {
        let heads = self.tables_at(meeting, side);
        let mut rest = side - heads;
        let mut all: Option<Message> = None;
        for head in heads.iter() {
            let behind = self.reached(head, rest);
            rest = rest - behind;
            let message = self.message(head, meeting, behind)?;
            all = Some(all.map_or_else(|| Message::clone(&message), |all| all.joined(&message)));
        }
        all
    }

    fn reached(&self, from: usize, within: RelSet) -> RelSet {
        crate::graph::reachable(from, within.with(from), |rel| self.neighbours(rel, within)).without(from)
    }

    fn message(&mut self, rel: usize, meeting: Meeting, behind: RelSet) -> Option<Rc<Message>> {
        if let Some(known) = self.messages.get(&(rel, meeting, behind)) {
            return known.clone();
        }
        let message = self.make_message(rel, meeting, behind).map(Rc::new);
        self.messages.insert((rel, meeting, behind), message.clone());
        message
    }

    fn make_message(&mut self, rel: usize, meeting: Meeting, mut behind: RelSet) -> Option<Message> {
        let table = self.tables[rel].as_ref()?;
        let (tree, mut evidence) = (table.tree.clone(), table.filters.clone());
        let meetings: Vec<(Meeting, usize)> = self.meetings(rel).collect();
        for &(other, key) in &meetings {
            let heads = self.tables_at(other, behind);
            let branch = heads.iter().fold(heads, |branch, head| branch | self.reached(head, behind));
            behind = behind - branch;
            if let Some(message) = self.message_of_side(other, branch) {
                observe_fan_out(&tree, &mut evidence, key, &message)?;
            }
        }
        let key = meetings.iter().find(|(other, _)| *other == meeting)?.1;
        let (degrees, (at, variable)) = (tree.degrees(key)?, tree.find(Subject::Key(key))?);
        let means = tree.means(&evidence, at);
        let highest = highest_level_reached(&tree, &self.tables[rel].as_ref()?.filters, key)?;
        let null_rows = f64::from(degrees.null_rows * means.last()?);
        let mut message = Message { values: [0.0; LEVELS], rows_per_value: [0.0; LEVELS], null_rows };
        for level in degrees.levels.iter().filter(|level| level.values > 0.0) {
            let mean = if level.level > highest { 0.0 } else { means[variable.bucket_of(level.level.into())] };
            message.values[usize::from(level.level)] = level.values.into();
            message.rows_per_value[usize::from(level.level)] = f64::from(level.rows / level.values) * f64::from(mean);
        }
        Some(message)
    }
}

/// The highest level on which a row is more likely than not to pass the filters. A slight chance that a row of the top
/// level passes would otherwise decide a join of many tables, and nearly always wrongly.
fn highest_level_reached(tree: &Tree, filters: &Evidence, key: usize) -> Option<u8> {
    /// Where only a row or two pass, those must stay.
    const MAX_DROPPED: f64 = 0.02;
    let (at, variable) = tree.find(Subject::Key(key))?;
    let (chances, mut expected_rows) = (tree.means(filters, at), 0.0);
    let passing = |level: &Level| f64::from(level.rows * chances[variable.bucket_of(level.level.into())]);
    let levels = &tree.degrees(key)?.levels;
    let least = MEDIAN_UNSEEN.min(MAX_DROPPED * levels.iter().map(passing).sum::<f64>());
    let reached = levels.iter().rev().find(|level| {
        expected_rows += passing(level);
        expected_rows >= least
    });
    Some(reached.map_or(0, |level| level.level))
}

/// Has each row count for its matches in a message. Only their proportions matter, so they are scaled to fit a float.
fn observe_fan_out(tree: &Tree, evidence: &mut Evidence, key: usize, message: &Message) -> Option<()> {
    let (at, variable) = tree.find(Subject::Key(key))?;
    let (mut matches, mut rows) = (vec![0.0; variable.width()], vec![0.0; variable.width()]);
    for level in &tree.degrees(key)?.levels {
        let bucket = variable.bucket_of(level.level.into());
        matches[bucket] += f64::from(level.rows) * message.rows_per_value[usize::from(level.level)];
        rows[bucket] += f64::from(level.rows);
    }
    let mean = (matches.iter().sum::<f64>() / rows.iter().sum::<f64>().max(1.0)).max(f64::MIN_POSITIVE);
    evidence
        .add(at, matches.iter().zip(&rows).map(|(matches, rows)| (matches / rows.max(1.0) / mean) as f32).collect());
    Some(())
}
