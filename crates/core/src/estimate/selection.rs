//! Filtering a table's sample, a column at a time.
//!
//! A comparison with a constant is a range of dictionary codes, so it runs as one loop over small integers whatever
//! the column's type. Rows that a filter could not be run on pass at the rate of those that it could.

use super::Sample;
use super::message_kernels::LANES;
use crate::synopsis::{Column, Weights};
use crate::{Verdict, with_codes};

use std::ops::Range;
use std::rc::Rc;

/// A selection's bytes: the row fails, or passes as far as it could be tested.
const FAILS: u8 = 0;
const PASSES: u8 = 1;
/// The first this many tested rows count towards the rate even if some before them were unknown.
const ALWAYS_FAIR: u32 = 100;
/// With fewer tested rows than this, their rate says nothing of the others.
const MIN_TESTED: u32 = 10;
/// Rows that are added to those that pass and to those that fail, so that the rate is never 0 or 1.
const PRIOR_ROWS: f32 = 0.3;
/// So many rows place the first match in an order closely enough.
const ROWS_TO_PLACE: usize = 1024;

/// The sampled rows that pass the filters so far.
#[derive(Clone)]
pub struct Selection {
    mask: Vec<u8>,
    /// Per row the chance that it passes the filters that were not run on it; empty while all are 1.
    chance: Vec<f32>,
    /// The rows' weights, if rows of very different weights are mixed, as those of a union's arms are.
    mixed: Option<Rc<Weights>>,
    /// Every filter was run on the rows before this one.
    first_unknown: usize,
}

impl Selection {
    pub fn all(rows: usize) -> Selection {
        Selection { mask: vec![PASSES; rows], chance: Vec::new(), mixed: None, first_unknown: rows }
    }

    /// Of the sampled rows those that are listed, each counted a number of times: the result of a subquery.
    pub fn counted(weights: Rc<Weights>, listed: impl Iterator<Item = (u32, f32)>) -> Selection {
        let rows = weights.weights.len();
        let mut selection =
            Selection { mask: vec![FAILS; rows], chance: vec![0.0; rows], mixed: Some(weights), first_unknown: 0 };
        for (row, count) in listed {
            (selection.mask[row as usize], selection.chance[row as usize]) = (PASSES, count);
        }
        selection
    }

    /// Rows that each pass with this chance.
    pub fn by_chance(chance: Vec<f32>) -> Selection {
        Selection {
            mask: chance.iter().map(|&chance| u8::from(chance > 0.0)).collect(),
            chance,
            mixed: None,
            first_unknown: 0,
        }
    }

    /// Per row the chance that it passes.
    pub fn chances(&self) -> Vec<f32> {
        let chance = |row: usize| self.chance.get(row).copied().unwrap_or(1.0);
        self.mask.iter().enumerate().map(|(row, &keep)| f32::from(keep) * chance(row)).collect()
    }

    /// Keeps the rows whose code is in `range`, or with `outside` those whose code is a value's and not in it.
    pub fn keep_range(&mut self, column: &Column, range: Range<usize>, outside: bool) {
        let values = column.null_code();
        if column.has_unknown {
            let passes: Vec<bool> =
                (0..=values).map(|code| code < values && range.contains(&code) != outside).collect();
            return self.keep_listed(column, &passes);
        }
        self.keep_codes_within(column, range, !outside);
        if outside {
            self.keep_codes_within(column, 0..values, true);
        }
    }

    /// Keeps the rows that are NULL, or those that are not.
    pub fn keep_nulls(&mut self, column: &Column, nulls: bool) {
        self.keep_codes_within(column, column.null_code()..column.unknown_code(), nulls);
    }

    /// Keeps the rows whose code passes. `passes` has an entry for each value and for NULL.
    pub fn keep_listed(&mut self, column: &Column, passes: &[bool]) {
        if column.has_unknown {
            self.keep_codes(column, &mut |code| passes[code].into());
        } else {
            with_codes!(&column.codes, codes => for (keep, &code) in self.mask.iter_mut().zip(codes) {
                *keep &= u8::from(passes[code as usize]);
            });
        }
    }

    fn keep_codes_within(&mut self, column: &Column, range: Range<usize>, wanted: bool) {
        let mask = &mut self.mask;
        with_codes!(&column.codes, codes => {
            // Compare at the codes' own width, so that one instruction handles many rows.
            match (narrow(codes, range.start), range.len()) {
                (Some(first), 1..) => {
                    let last = narrow(codes, range.len() - 1).map_or(!0, |span| first.saturating_add(span));
                    for (keep, &code) in mask.iter_mut().zip(codes) {
                        *keep &= u8::from(((code >= first) & (code <= last)) == wanted);
                    }
                }
                _ if wanted => mask.fill(FAILS),
                _ => {}
            }
        });
    }

    /// Keeps the rows whose code `test` accepts. It is asked once per code.
    pub fn keep_codes(&mut self, column: &Column, test: &mut dyn FnMut(usize) -> Verdict) -> bool {
        let mut verdicts = vec![None; column.unknown_code()];
        verdicts.push(Some(Verdict::Unknown));
        with_codes!(&column.codes, codes => self.keep_rows(|row| {
            let code = codes[row] as usize;
            *verdicts[code].get_or_insert_with(|| test(code))
        }))
    }

    /// Keeps the rows that `test` accepts. Rows are tested in priority order.
    ///
    /// Returns whether enough rows were tested to say anything of the others.
    #[inline]
    pub fn keep_rows(&mut self, mut test: impl FnMut(usize) -> Verdict) -> bool {
        let (mut unknown, mut tested) = (Vec::new(), 0_u32);
        let (mut weight, mut passed) = (0.0_f32, 0.0_f32);
        for row in self.rows() {
            let verdict = test(row as usize);
            if verdict == Verdict::Unknown {
                unknown.push(row);
                continue;
            }
            let passes = verdict == Verdict::Passes;
            self.mask[row as usize] = u8::from(passes);
            // Once some rows are unknown, the later known ones are those with common values: no fair sample.
            let fair = u32::from(unknown.is_empty() || tested < ALWAYS_FAIR);
            let own = fair as f32 * self.mixed.as_ref().map_or(1.0, |mixed| mixed.weights[row as usize]);
            tested += fair;
            weight += own;
            passed += own * f32::from(passes);
        }
        if let Some(&first) = unknown.first() {
            self.first_unknown = self.first_unknown.min(first as usize);
            let rate = (passed / weight.max(1.0) * tested as f32 + PRIOR_ROWS) / (tested as f32 + 2.0 * PRIOR_ROWS);
            self.chance.resize(self.mask.len(), 1.0);
            for &row in unknown.iter() {
                self.chance[row as usize] *= rate;
            }
        }
        unknown.is_empty() || tested >= MIN_TESTED
    }

    pub fn intersect(&mut self, other: &Selection) {
        self.first_unknown = self.first_unknown.min(other.first_unknown);
        for (ours, theirs) in self.mask.iter_mut().zip(&other.mask) {
            *ours &= theirs;
        }
        if !other.chance.is_empty() {
            self.chance.resize(self.mask.len(), 1.0);
            for (ours, theirs) in self.chance.iter_mut().zip(&other.chance) {
                *ours *= theirs;
            }
        }
    }

    /// Adds the rows of another selection, as `OR` does. Both are then of use only up to their first unknown row.
    pub fn unite(&mut self, other: &Selection) {
        self.first_unknown = self.first_unknown.min(other.first_unknown);
        for (ours, theirs) in self.mask.iter_mut().zip(&other.mask) {
            *ours |= theirs;
        }
    }

    /// Of the rows before this one, it is certain whether they pass.
    pub fn first_unknown(&self) -> usize {
        self.first_unknown
    }

    /// The rows that may pass.
    pub fn rows(&self) -> Vec<u32> {
        let count = self.count();
        if count == self.mask.len() {
            return (0..count as u32).collect();
        }
        let mut rows = vec![0; count + 1];
        let mut next = 0;
        let (chunks, rest) = self.mask.as_chunks::<8>();
        let mut take = |first: usize, keeps: &[u8]| {
            for (offset, &keep) in keeps.iter().enumerate() {
                rows[next] = (first + offset) as u32;
                next += usize::from(keep);
            }
        };
        for (at, chunk) in chunks.iter().enumerate() {
            if u64::from_ne_bytes(*chunk) != 0 {
                take(at * 8, chunk);
            }
        }
        take(chunks.len() * 8, rest);
        rows.pop();
        rows
    }

    /// How many rows may pass.
    pub fn count(&self) -> usize {
        self.mask
            .chunks(u8::MAX.into())
            .map(|chunk| usize::from(chunk.iter().fold(0_u8, |sum, &keep| sum.wrapping_add(keep))))
            .sum()
    }

    /// How many rows have been seen to pass. Those that a budget did not reach only may.
    pub fn hits(&self) -> usize {
        match self.first_unknown {
            0 => self.count(),
            tested => self.mask[..tested].iter().map(|&keep| usize::from(keep)).sum(),
        }
    }

    /// Has the rows that a budget did not reach pass less often, so that all stand for no more than `rows`. The rows that
    /// were seen to pass stay as they are.
    pub fn limit_untested(&mut self, weights: &Weights, rows: f64) {
        if self.first_unknown == 0 || self.is_certain() {
            return;
        }
        let tested =
            (0..self.first_unknown).map(|row| f32::from(self.mask[row]) * self.chance[row] * weights.weights[row]);
        let seen: f64 = tested.map(f64::from).sum();
        let factor = ((rows - seen) / (self.total(weights) - seen).max(crate::TINY)).clamp(0.0, 1.0) as f32;
        for chance in &mut self.chance[self.first_unknown..] {
            *chance *= factor;
        }
    }

    /// Whether every filter was run on every row.
    pub fn is_certain(&self) -> bool {
        self.chance.is_empty()
    }

    /// The table's rows that the passing rows stand for.
    pub fn total(&self, weights: &Weights) -> f64 {
        if !self.chance.is_empty() {
            return self
                .rows()
                .iter()
                .map(|&row| f64::from(weights.weights[row as usize] * self.chance[row as usize]))
                .sum();
        }

        let ((masks, mask_rest), (chunks, rest)) =
            (self.mask.as_chunks::<LANES>(), weights.weights.as_chunks::<LANES>());
        let mut sums = [0.0_f32; LANES];
        for (mask, weights) in masks.iter().zip(chunks) {
            sums = std::array::from_fn(|lane| sums[lane] + f32::from(mask[lane]) * weights[lane]);
        }
        sums.into_iter()
            .chain(mask_rest.iter().zip(rest).map(|(&keep, weight)| f32::from(keep) * weight))
            .map(f64::from)
            .sum()
    }

    /// The passing rows, each counted `fraction` times for the filters that the sample cannot run.
    pub fn to_sample(&self, weights: Rc<Weights>, whole: bool, fraction: f64, growth: f64) -> Sample {
        let rows = self.rows();
        let pass = if self.chance.is_empty() {
            vec![fraction as f32; rows.len()]
        } else {
            rows.iter().map(|&row| self.chance[row as usize] * fraction as f32).collect()
        };
        Sample { weights, whole, rows, pass, growth, dense: Default::default() }
    }

    /// The fraction of these rows that comes, in a sorted column's order, before the first of `wanted`.
    ///
    /// What chance alone would put there is not counted: the first of ten sampled rows is not the table's first.
    pub fn fraction_before(&self, wanted: &Sample, column: &Column, descending: bool, nulls_first: bool) -> f64 {
        let placed = wanted.rows.len().min(ROWS_TO_PLACE);
        let by_chance = if wanted.whole && placed == wanted.rows.len() { 0.0 } else { 2.0 / (placed as f64 + 3.0) };
        (self.fraction_before_nth(0, wanted, column, descending, nulls_first).unwrap_or(0.0) - by_chance).max(0.0)
    }

    /// The same before the row of `wanted` that has `nth` others before it, chance included. `None` if it has none such.
    pub fn fraction_before_nth(
        &self,
        nth: usize,
        wanted: &Sample,
        column: &Column,
        descending: bool,
        nulls_first: bool,
    ) -> Option<f64> {
        let place = |row: u32| column.place_in_order(row as usize, descending, nulls_first);
        let step = wanted.rows.len() / ROWS_TO_PLACE + 1;
        let mut places: Vec<_> = wanted.rows.iter().step_by(step).map(|&row| place(row)).collect();
        let nth = nth.div_ceil(step);
        if nth >= places.len() {
            return None;
        }
        let last = *places.select_nth_unstable(nth).1;
        let (mut before, mut all) = (0.0, 0.0);

        let step = self.count() / ROWS_TO_PLACE + 1;
        for row in (0..self.mask.len() as u32).step_by(step).filter(|&row| self.mask[row as usize] == PASSES) {
            let weight = f64::from(wanted.weights.weights[row as usize]);
            all += weight;
            before += if place(row) < last { weight } else { 0.0 };
        }
        Some(before / f64::max(all, 1.0))
    }
}

/// A code at the width of `_codes`, if it fits.
fn narrow<T: TryFrom<usize>>(_codes: &[T], code: usize) -> Option<T> {
    T::try_from(code).ok()
}
