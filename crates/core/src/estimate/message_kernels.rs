//! The inner loops of message passing: a child's rows are summed by key value, and read at the parent's rows.
//!
//! A list of rows that is as long as the sample is all of it, in order, and gets loops without indirection.

use super::KeyIndex;
use super::groups::GroupTally;
use super::key_index::Imputation;
use crate::{TINY, with_codes};

/// The odds, before any of its rows is seen, that a value's rows match at the usual rate rather than never.
const ODDS_OF_USUAL: f32 = 10.0;
/// Running sums that a loop keeps, since floating-point additions in one chain cannot be done side by side.
pub(super) const LANES: usize = 16;
/// A pass over a whole message costs as much as going to one in this many of its places at random.
const PLACES_PER_RANDOM_READ: usize = 8;
/// Clearing places one by one, against filling the whole message, costs this many times more again.
const READS_PER_RANDOM_CLEAR: usize = 4;

/// The sum over `rows` of each one's value times `term` of its entry in `per_row`.
#[inline]
pub(super) fn weighted_sum(rows: &[u32], values: &[f32], per_row: &[f32], term: impl Fn(f32) -> f32) -> f64 {
    if rows.len() != per_row.len() {
        return rows.iter().zip(values).map(|(&row, value)| f64::from(value * term(per_row[row as usize]))).sum();
    }

    let ((values, values_left), (entries, entries_left)) = (values.as_chunks::<LANES>(), per_row.as_chunks::<LANES>());
    let mut sums = [0.0_f32; LANES];
    for (values, entries) in values.iter().zip(entries) {
        sums = std::array::from_fn(|lane| sums[lane] + values[lane] * term(entries[lane]));
    }
    sums.into_iter()
        .chain(values_left.iter().zip(entries_left).map(|(value, &entry)| value * term(entry)))
        .map(f64::from)
        .sum()
}

/// Adds each row's value, times what it stands for if that is given, to its slot.
fn scatter(message: &mut [f32], key: &KeyIndex, stands_for: Option<&[f32]>, rows: &[u32], values: &[f32]) {
    with_codes!(&key.key.slots, slots => match (rows.len() == slots.len(), stands_for) {
        (true, None) => for (&slot, value) in slots.iter().zip(values) {
            message[slot as usize] += value;
        },
        (true, Some(factors)) => for ((&slot, value), factor) in slots.iter().zip(values).zip(factors) {
            message[slot as usize] += value * factor;
        },
        (false, _) => for (&row, value) in rows.iter().zip(values) {
            message[slots[row as usize] as usize] += value * stands_for.map_or(1.0, |factors| factors[row as usize]);
        },
    });
    message[key.key.values.len()] = 0.0;
}

/// The mean value of unsampled rows with a heavy value, and with a tail value. One stands in for the other at need.
fn means(imputation: &Imputation, rows: &[u32], values: &[f32]) -> [f32; 2] {
    if imputation.in_mean.is_empty() {
        return [0.0; 2];
    }
    let heavy = weighted_sum(rows, values, &imputation.in_mean, |part| if part < 0.0 { -part } else { 0.0 }) as f32;
    let tail = weighted_sum(rows, values, &imputation.in_mean, |part| if part > 0.0 { part } else { 0.0 }) as f32;
    [if imputation.has_mean[0] { heavy } else { tail }, if imputation.has_mean[1] { tail } else { heavy }]
}

#[inline]
fn imputed(at_mean: f32, means: [f32; 2]) -> f32 {
    at_mean * if at_mean < 0.0 { -means[0] } else { means[1] }
}

/// `read` of the place in `child`'s messages that each of the parent's `rows` has.
#[inline]
fn gather(parent: &KeyIndex, child: &KeyIndex, rows: &[u32], read: impl Fn(usize) -> f32) -> Vec<f32> {
    let (contained, in_no_slot) = (parent.fraction_in_domain_of(child), child.places() - 1);
    if contained == 1.0 {
        return read_places(parent, child, rows, read);
    }
    read_places(parent, child, rows, |place| read(place) * if place == in_no_slot { contained } else { 1.0 })
}

#[inline]
fn read_places(parent: &KeyIndex, child: &KeyIndex, rows: &[u32], read: impl Fn(usize) -> f32) -> Vec<f32> {
    with_codes!(&*parent.places_in(child), places => match rows.len() == places.len() {
        true => places.iter().map(|&place| read(place as usize)).collect(),
        false => rows.iter().map(|&row| read(places[row as usize] as usize)).collect(),
    })
}

/// A finished message at each of the parent's `rows`.
pub(super) fn look_up(parent: &KeyIndex, child: &KeyIndex, message: &[f32], rows: &[u32]) -> Vec<f32> {
    gather(parent, child, rows, |place| message[place])
}

/// The sum of the child's values, unsampled rows included, at each of the parent's `rows`. `scratch` is all zeros,
/// and is left so.
pub(super) fn counts(
    scratch: &mut Vec<f32>,
    parent: &KeyIndex,
    child: &KeyIndex,
    child_rows: &[u32],
    values: &[f32],
    rows: &[u32],
) -> Vec<f32> {
    scratch.resize(scratch.len().max(child.places()), 0.0);
    let message = &mut scratch[..child.places()];
    scatter(message, child, child.imputation.as_ref().map(|imputation| &imputation.stands_for[..]), child_rows, values);
    let few = message.len() / PLACES_PER_RANDOM_READ;
    let result = match child
        .imputation
        .as_ref()
        .map(|imputation| (&imputation.at_mean, means(imputation, child_rows, values)))
    {
        None | Some((_, [0.0, 0.0])) => look_up(parent, child, message, rows),
        Some((at_mean, means)) if rows.len() < few => {
            gather(parent, child, rows, |place| message[place] + imputed(at_mean[place], means))
        }
        Some((at_mean, means)) => {
            for (count, &rows) in message.iter_mut().zip(at_mean) {
                *count += imputed(rows, means);
            }
            look_up(parent, child, message, rows)
        }
    };
    if child_rows.len() < few / READS_PER_RANDOM_CLEAR && rows.len() < few {
        for &row in child_rows.iter() {
            message[child.key.slots.get(row as usize)] = 0.0;
        }
    } else {
        message.fill(0.0);
    }
    result
}

/// The fraction of a heavy, and of a tail, value's sampled rows that pass, with each value counting once. A few very
/// heavy values would otherwise speak for all. `by_row` stands in where no value tells.
fn means_by_value(imputation: &Imputation, seen: &[f32], by_row: [f32; 2]) -> [f32; 2] {
    let mut sums = [(0.0, 0.0); 2];
    for ((&rest, &at_mean), &passed) in imputation.rest.iter().zip(&imputation.at_mean).zip(seen) {
        let sampled = rest / at_mean.abs() - 1.0;
        if sampled > 0.5 {
            let sum = &mut sums[usize::from(at_mean > 0.0)];
            *sum = (sum.0 + (passed / sampled).min(1.0), sum.1 + 1.0);
        }
    }
    std::array::from_fn(|kind| (sums[kind].0 + by_row[kind]) / (sums[kind].1 + 1.0))
}

/// The chance that the child has a row at each of the parent's `rows`, when each of its rows counts by `values`.
pub(super) fn chances(
    parent: &KeyIndex,
    child: &KeyIndex,
    child_rows: &[u32],
    values: &[f32],
    rows: &[u32],
) -> Vec<f32> {
    let mut seen = vec![0.0; child.places()];
    scatter(&mut seen, child, None, child_rows, values);
    let Some(imputation) = &child.imputation else { return gather(parent, child, rows, |place| seen[place].min(1.0)) };
    if imputation.at_mean.is_empty() {
        let present = values_present(child, &imputation.stands_for, child_rows, values);
        return look_up(parent, child, &present, rows);
    }
    let mut all = vec![0.0; child.places()];
    scatter(&mut all, child, Some(&imputation.stands_for), child_rows, values);
    // A sampled match is certain. Each unsampled row is one more try, at the rate that the count implies.
    let means = means_by_value(imputation, &seen, means(imputation, child_rows, values));
    let any_of = |tries: f32, expected: f32| {
        if tries > 1.0 {
            1.0 - (1.0 - (expected / tries).clamp(0.0, 1.0)).powf(tries)
        } else {
            expected.clamp(0.0, 1.0)
        }
    };
    let unseen = imputation.at_mean[child.places() - 1] / imputation.presence.max(TINY as f32);
    let unseen = imputation.presence * any_of(unseen, unseen * means[1]);
    gather(parent, child, rows, |place| match imputation.rest.get(place) {
        _ if seen[place] >= 1.0 => 1.0,
        Some(&rest) => {
            let at_mean = imputation.at_mean[place];
            let unsampled = any_of(rest, all[place] - seen[place] + imputed(at_mean, means));
            // Some values never match. The more of a value's sampled rows have failed, the likelier it is one of them.
            let failed = if seen[place] == 0.0 && rest > 0.0 { rest / at_mean.abs() - 1.0 } else { 0.0 };
            let odds = ODDS_OF_USUAL * (1.0 - means[usize::from(at_mean > 0.0)].min(1.0)).powf(failed.max(0.0).round());
            1.0 - (1.0 - seen[place]) * (1.0 - if failed >= 1.0 { unsampled * odds / (odds + 1.0) } else { unsampled })
        }
        None if place == child.places() - 1 => unseen,
        None => 0.0,
    })
}

/// Per slot of a key without degrees, how many present values it stands for: a sampled value is there for certain,
/// and one that was met only once also speaks for those that the sample missed.
fn values_present(key: &KeyIndex, weights: &[f32], rows: &[u32], chances: &[f32]) -> Vec<f32> {
    let (mut tally, slots) = (GroupTally::default(), key.key.values.len());
    for (&row, &chance) in rows.iter().zip(chances).filter(|(_, chance)| **chance > 0.0) {
        let slot = key.key.slots.get(row as usize);
        if slot < slots {
            tally.add(slot as u64, slot as u32, weights[row as usize], chance);
        }
    }
    let mut present = vec![0.0; slots + 2];
    for group in tally.representatives() {
        present[group.first_row as usize] = group.weight * group.presence;
    }
    present
}
