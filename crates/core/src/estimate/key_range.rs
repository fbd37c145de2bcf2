//! How far a merge join reads one input before the other runs out of keys, or it reaches its own NULLs.
//!
//! If 2% of votes name a user, a merge of votes with users on that column reads 2% of the votes' index.

use super::messages::{Messages, Pairs};
use crate::Selectivity;

/// Rows that are looked at, evenly spread over the sample.
const ROWS: usize = 128;

/// With more passing rows than this, the last of them is as good as the table's last.
const MAX_ROWS_FOR_LAST: usize = 2048;
/// A key with a value in less than this fraction of the rows has a long run of NULLs at its index's end.
const MOSTLY_NULL: f64 = 0.5;
/// How far a merge reads beyond a last key that is known exactly: keys may have been added since.
const WHOLE_TABLE_GAP: f64 = 0.002;
/// A merge that reads this fraction of the keys is taken to reach the NULLs behind them.
const REACHES_NULLS: f64 = 0.95;

/// The fractions that lie before the stop: of all the table's rows, and of those that pass its filters.
#[derive(Clone, Copy)]
pub(super) struct ReadFractions {
    pub scanned: Selectivity,
    pub passing: Selectivity,
}

impl ReadFractions {
    pub const ALL: ReadFractions = ReadFractions { scanned: Selectivity::ALL, passing: Selectivity::ALL };
}

pub(super) fn read_fractions(
    messages: &mut Messages,
    pairs: &Pairs,
    table: usize,
    limit: usize,
) -> Option<ReadFractions> {
    let (sample, other) = (messages.sample(table)?, messages.sample(limit)?);
    let key_pair = messages.key_pair(pairs)?;
    let all_rows = messages.tables[table].all_rows.get();
    let ours = key_pair.parent.key();
    let theirs = key_pair.child.key();
    let weights = &sample.weights.weights;
    // Whether a long run of NULLs is reached can hang on the last few keys.
    let has_nulls = key_pair.parent.counted_rows.is_some_and(|counted| counted < MOSTLY_NULL * all_rows);
    let is_filtered = other.rows.len() < other.weights.weights.len();
    let last = if other.rows.len() < MAX_ROWS_FOR_LAST || (has_nulls && is_filtered) {
        let slots = other.rows.iter().map(|&row| theirs.slots.get(row as usize));
        slots.filter(|&slot| slot < theirs.values.len()).max()
    } else {
        theirs.values.len().checked_sub(1)
    };
    // A table that has grown has keys that its sample does not know.
    let last = last
        .filter(|_| key_pair.parent.ordered && key_pair.child.ordered && other.growth <= 1.0)
        .map(|slot| theirs.values[slot]);
    let end = last.map_or(ours.values.len(), |last| ours.values.partition_point(|&value| value <= last));
    // The true last key lies beyond the last sampled one, by about the gap between two of them.
    let gap = if other.whole { WHOLE_TABLE_GAP } else { 2.0 / (other.rows.len() as f64 + 1.0) };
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
    let keyed = key_pair.parent.counted_rows.map_or(keyed, |counted| (counted * sample.growth / all_rows).min(1.0));
    let passing = tally(&mut sample.rows.iter().step_by(sample.rows.len() / ROWS + 1).map(|&row| row as usize));
    // The join stops only when a row past the end reaches it, and an index keeps its NULLs in the table's order.
    let overrun = if before > REACHES_NULLS && keyed < super::NEARLY_ALL {
        (1.0 - keyed) * messages.statistics.fraction_stored_before_first_row(table).get()
    } else {
        0.0
    };
    Some(ReadFractions {
        scanned: Selectivity::new(before * keyed + overrun),
        passing: Selectivity::new(passing.0 * passing.1),
    })
}
