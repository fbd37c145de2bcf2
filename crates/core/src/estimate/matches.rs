//! The fraction of an input's rows that find any match, for outer, semi and anti joins.
//!
//! Where a key gives a row `k` partners and a residual condition passes a fraction `f` of such pairs, the rows do not
//! all have the same luck: under `b.time > a.time` the last row of each key fails with every partner. So each row draws
//! its own rate, from the beta distribution with `α = 1` and mean `f`, and finds no match with the chance `(1 - f) / (1
//! - f + k f)`. For `f = 1/2` that is `1 / (k + 1)`: exactly one row of each key.

use super::messages::Messages;
use super::{KeyIndex, message_kernels};
use crate::relset::RelSet;
use std::rc::Rc;

/// One input of a join.
#[derive(Clone, Copy)]
pub(super) struct JoinInput {
    /// The sampled table that holds its key.
    pub key_rel: usize,
    /// That table with the sampled tables that are joined to it.
    pub rels: RelSet,
}

/// The conditions of a join besides its key.
#[derive(Clone, Copy)]
pub(super) struct Residual {
    /// The fraction of the pairs with the same key that pass.
    pub passing: f64,
    pub excludes_itself: bool,
}

/// The chance that a row with at least one partner passes the residual conditions with any.
pub(super) fn any_passes(passing: f64, partners: f64) -> f64 {
    let (passing, partners) = (passing.min(1.0), partners.max(1.0));
    partners * passing / (1.0 - passing + partners * passing)
}

/// Per sampled row of `outer`, the chance that `inner` has its key. Each of the sampled `rows` there is present with
/// the chance that `present` gives it.
pub fn has_partner(outer: &KeyIndex, inner: &KeyIndex, rows: &[u32], present: &[f32]) -> Vec<f32> {
    let all: Vec<u32> = (0..outer.key.slots.len() as u32).collect();
    message_kernels::chances(outer, inner, rows, present, &all)
}

impl Messages {
    pub fn matched_fraction(&mut self, ours: JoinInput, theirs: JoinInput, residual: Residual) -> Option<f64> {
        let (a, b) = (ours.key_rel, theirs.key_rel);
        let (sample, child) = (self.sample(a)?, self.sample(b)?);
        let key_pair = self.key_pair(&self.pairs(a, b))?;
        let below = self.values(b, &child, theirs.rels);
        let values = self.values(a, &sample, ours.rels);
        let mut chances = self.match_chances(&key_pair, &below, &values.rows);
        if residual.passing < 1.0 {
            let mut partners = self.match_counts(&key_pair, &child, &below, &values.rows);
            let mut passing = residual.passing;
            if residual.excludes_itself && Rc::ptr_eq(&key_pair.parent, &key_pair.child) {
                let all = values.mean(&sample, partners.clone())?;
                below.each_own(&values.rows, |at, own| partners[at] = (partners[at] - own).max(0.0));
                passing *= all / values.mean(&sample, partners.clone())?.max(f64::MIN_POSITIVE);
            }
            for (chance, partners) in chances.iter_mut().zip(partners) {
                let partners = f64::from(partners) * below.scale;
                // A chance above 1 stands for rows whose keys the sample lacks.
                let any = f64::from(*chance).min(partners);
                *chance = (any * any_passes(passing, partners / any.max(super::FEWEST_MATCHES))) as f32;
            }
        }
        values.mean(&sample, chances).map(|fraction| fraction.min(1.0))
    }
}
