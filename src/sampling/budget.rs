//! How much work may go into one question to a sample.
//!
//! A budget of 12,000 operators buys 3,000 evaluations of `a < b`, or 8 pages of a table.

use std::time::Duration;

/// What evaluating one expression on a sample may cost, in simple operators.
///
/// Work is counted by the functions' declared costs, so that the same query gets the same plan. The clock only stops
/// a function that is far slower than it declares.
#[derive(Clone, Copy)]
pub struct Budget(pub f64);

impl Budget {
    /// Setting up one evaluation costs about as much as this many operators.
    const OVERHEAD: f64 = 3.0;

    /// How long an operator may take before the clock steps in: many times the usual.
    const NANOSECONDS_PER_OPERATOR: f64 = 150.0;

    pub(super) fn calls(self, operators: f64) -> usize {
        (self.0 / (operators + Budget::OVERHEAD)) as usize
    }

    /// The pages of a table that may be read instead.
    pub fn pages(self) -> u32 {
        /// Decoding a page's rows costs about as much as this many operators.
        const OPERATORS_PER_PAGE: f64 = 1500.0;
        const MAX_PAGES: f64 = 64.0;
        (self.0 / OPERATORS_PER_PAGE).min(MAX_PAGES) as u32
    }

    pub(super) fn time(self) -> Duration {
        Duration::from_nanos((self.0 * Budget::NANOSECONDS_PER_OPERATOR) as u64)
            .clamp(Duration::from_millis(10), Duration::from_millis(100))
    }
}
