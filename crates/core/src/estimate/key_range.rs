//! How far a merge join reads one input before the other runs out of keys, or it reaches its own NULLs.
//!
//! If 2% of votes name a user, a merge of votes with users on that column reads 2% of the votes' index.

use super::messages::{Messages, Pairs};

/// Rows that are looked at, evenly spread over the sample.
const ROWS: usize = 128;

/// With more passing rows than this, the last of them is as good as the table's last.
const MAX_ROWS_FOR_LAST: usize = 2048;

/// The shares that lie before the stop: of all the table's rows, and of those that pass its filters.
#[derive(Clone, Copy)]
pub(super) struct Shares {
    pub scanned: f64,
    pub passing: f64,
}

impl Shares {
    pub const ALL: Shares = Shares { scanned: 1.0, passing: 1.0 };
}

pub(super) fn shares(messages: &mut Messages, pairs: &Pairs, table: usize, limit: usize) -> Option<Shares> {
    let (sample, other) = (messages.sample(table)?, messages.sample(limit)?);
    let link = messages.link(pairs)?;
    let (ours, theirs, weights) = (link.0.key(), link.1.key(), &sample.weights.weights);
    // Whether a long run of NULLs is reached can hang on the last few keys.
    let has_nulls = link.0.counted_rows.is_some_and(|counted| counted < 0.5 * messages.tables[table].all_rows);
    let is_filtered = other.rows.len() < other.weights.weights.len();
    let last = match other.rows.len() < MAX_ROWS_FOR_LAST || (has_nulls && is_filtered) {
        true => other
            .rows
            .iter()
            .map(|&row| theirs.slots.get(row as usize))
            .filter(|&slot| slot < theirs.values.len())
            .max(),
        false => theirs.values.len().checked_sub(1),
    };
    // A table that has grown has keys that its sample does not know.
    let last = last.filter(|_| link.0.ordered && link.1.ordered && other.growth <= 1.0).map(|slot| theirs.values[slot]);
    let end = last.map_or(ours.values.len(), |last| ours.values.partition_point(|&value| value <= last));
    // The true last key lies beyond the last sampled one, by about the gap between two of them.
    let gap = if other.whole { 0.002 } else { 2.0 / (other.rows.len() as f64 + 1.0) };
    let tally = |rows: &mut dyn Iterator<Item = usize>| {
        let [mut before, mut keyed, mut all] = [0.0_f64; 3];
        for (slot, weight) in rows.map(|row| (ours.slots.get(row), f64::from(weights[row]))) {
            before += if slot < end { weight } else { 0.0 };
            keyed += if slot < ours.values.len() { weight } else { 0.0 };
            all += weight;
        }
        (if keyed > 0.0 { (before / keyed + gap).min(1.0) } else { 1.0 }, keyed / all.max(1.0))
    };
    let (before, keyed) = tally(&mut (0..weights.len()).step_by(weights.len() / ROWS + 1));
    let keyed = link
        .0
        .counted_rows
        .map_or(keyed, |counted| (counted * sample.growth / messages.tables[table].all_rows).min(1.0));
    let passing = tally(&mut sample.rows.iter().step_by(sample.rows.len() / ROWS + 1).map(|&row| row as usize));
    // The join stops only when a row past the end reaches it, and an index keeps its NULLs in the table's order.
    let overrun = if before > 0.95 && keyed < 0.9 {
        (1.0 - keyed) * messages.statistics.share_stored_before_first_row(table)
    } else {
        0.0
    };
    Some(Shares { scanned: before * keyed + overrun, passing: passing.0 * passing.1 })
}
