//! Synopses of some of another's sampled rows, for a role that may not see them all. They are never stored.
//!
//! Such a synopsis has no key, no histogram and no count, and its dictionaries hold only its own rows' values.

use super::cache::{self, SynopsisKind};
use super::loaded::{PartSource, Synopsis};
use cardinal_core::synopsis::{Column, Header, Key, Weights, combine};
use pgrx::pg_sys::Oid;
use std::rc::Rc;

struct Subset {
    whole: Rc<Synopsis>,
    rows: Vec<u32>,
    weights: Vec<f32>,
}

impl Subset {
    /// It stands for `table_rows` rows.
    fn into_synopsis(self, table_rows: f64, build: u64) -> Synopsis {
        let sample_rows = self.rows.len() as u32;
        let header = Header {
            rows: table_rows,
            sample_rows,
            keys: Vec::new(),
            distinct: Vec::new(),
            ..self.whole.header.clone()
        };
        Synopsis::new(header, build, self)
    }
}

impl PartSource for Subset {
    fn weights(&self, _: &Header) -> Option<Weights> {
        Some(Weights { weights: self.weights.clone().into() })
    }

    fn column(&self, header: &Header, index: usize) -> Option<Column> {
        Some(self.whole.column(header.columns[index].attnum)?.of_rows(&self.rows))
    }

    fn key(&self, _: &Header, _: usize) -> Option<Key> {
        None
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.rows[..]) + size_of_val(&self.weights[..])
    }
}

/// A table's stored sample, as far as no value has had a say in it. A row's weight would otherwise tell how many rows,
/// hidden ones too, share its keys. `None` for a weighted sample of format 1, which does not say.
pub fn even(relid: Oid) -> Option<Rc<Synopsis>> {
    let whole = cache::lookup(relid)?;
    // Merges tell their children apart by their builds.
    let build = combine(whole.build, 1);
    let load = || {
        let is_even = || whole.weights().is_some_and(|all| all.weights.windows(2).all(|pair| pair[0] == pair[1]));
        let rows = match whole.source.even_sample(&whole.header) {
            Some(even) => even.rows,
            None => is_even().then(|| (0..whole.header.sample_rows).collect())?,
        };
        let weights = vec![(whole.rows() / rows.len() as f64).max(1.0) as f32; rows.len()];
        Some(Subset { whole: whole.clone(), rows, weights }.into_synopsis(whole.rows(), build))
    };
    cache::remembered(relid, SynopsisKind::Even, |kept| kept.is_some_and(|kept| kept.build == build), load)
}

/// The rows that pass a policy, among the first `tested` of a sample.
pub struct Passed {
    pub rows: Vec<u32>,
    pub tested: usize,
}

/// The part of an even sample that a policy shows. It is kept if the policy has a `name`, which must always mean the
/// same rows.
pub fn visible(
    relid: Oid,
    whole: &Rc<Synopsis>,
    name: Option<u64>,
    test: impl FnOnce() -> Option<Passed>,
) -> Option<Rc<Synopsis>> {
    /// The build of a synopsis whose rows may be others the next time.
    const NAMELESS: u64 = 0;
    let build = name.filter(|_| whole.build != NAMELESS).map_or(NAMELESS, |name| combine(whole.build, name));
    let load = || {
        let (Passed { rows, tested }, all) = (test()?, whole.weights()?);
        let stretch = whole.sample_rows() as f32 / tested as f32;
        let weights: Vec<f32> = rows.iter().map(|&row| all.weights[row as usize] * stretch).collect();
        let table_rows = weights.iter().copied().map(f64::from).sum();
        Some(Subset { whole: whole.clone(), rows, weights }.into_synopsis(table_rows, build))
    };
    if build == NAMELESS {
        return load().map(Rc::new);
    }
    cache::remembered(relid, SynopsisKind::Visible(build), |kept| kept.is_some(), load)
}
