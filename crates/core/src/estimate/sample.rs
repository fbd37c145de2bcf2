//! A table's sample after its filters, as joins read it.

use crate::synopsis::Weights;
use std::cell::OnceCell;
use std::rc::Rc;

/// The sampled rows of a table that pass its filters.
pub struct Sample {
    pub weights: Rc<Weights>,
    /// Whether every row of the table is in the sample.
    pub whole: bool,
    /// Ascending, each with the chance that it passes.
    pub rows: Vec<u32>,
    pub pass: Vec<f32>,
    /// The table's size now, over its size when it was sampled.
    pub growth: f64,
    /// If many rows pass: every row, with a chance of 0 for the others. Loops over these need no indirection.
    pub(super) dense: OnceCell<(Vec<u32>, Vec<f32>)>,
}

impl Sample {
    /// The rows that joins work on, with their chances: those that pass, or all.
    pub(super) fn working(&self) -> (&[u32], &[f32]) {
        let all = self.weights.weights.len();
        if self.rows.len() == all || self.rows.len() < all / 2 {
            return (&self.rows, &self.pass);
        }
        let (rows, pass) = self.dense.get_or_init(|| {
            let mut pass = vec![0.0; all];
            for (&row, &chance) in self.rows.iter().zip(&self.pass) {
                pass[row as usize] = chance;
            }
            ((0..all as u32).collect(), pass)
        });
        (rows, pass)
    }
}
