//! How much work may go into one question to a sample.
//!
//! The least budget has 8,000 operators, which buy 2,000 evaluations of `a < b`, and 8 pages of a table.

use std::time::Duration;

/// Work is counted by the functions' declared costs, so that the same query gets the same plan. The clock only stops
/// a function that is far slower than it declares.
#[derive(Clone, Copy)]
pub struct Budget {
    /// What evaluating one expression on a sample may cost, in simple operators.
    pub operators: f64,
    pages: f64,
}

impl Budget {
    /// Setting up one evaluation costs about as much as this many operators.
    const OVERHEAD: f64 = 3.0;

    /// How long an operator may take before the clock steps in: many times the usual.
    const NANOSECONDS_PER_OPERATOR: f64 = 150.0;

    const LEAST: Budget = Budget { operators: 8_000.0, pages: 8.0 };
    const MOST: Budget = Budget { operators: 2_000_000.0, pages: 64.0 };

    /// For a query that is expected to cost `cost`, and enough for a few thousand simple values in any case.
    pub fn for_cost(cost: f64) -> Budget {
        Budget::in_proportion_to(cost).max(Budget::LEAST)
    }

    /// The same without a minimum.
    pub fn in_proportion_to(cost: f64) -> Budget {
        /// About a fiftieth of the query's time. A query asks a few questions.
        const OPERATORS_PER_COST: f64 = 5.0;
        /// About a tenth. Pages are read only where nothing else can tell.
        const PAGES_PER_COST: f64 = 0.02;
        let Budget { operators, pages } = Budget::MOST;
        Budget { operators: (cost * OPERATORS_PER_COST).min(operators), pages: (cost * PAGES_PER_COST).min(pages) }
    }

    pub fn of_operators(operators: f64) -> Budget {
        Budget { operators, pages: 0.0 }
    }

    pub fn max(self, other: Budget) -> Budget {
        Budget { operators: self.operators.max(other.operators), pages: self.pages.max(other.pages) }
    }

    /// One of that many equal parts.
    pub fn part(self, parts: usize) -> Budget {
        let parts = parts.max(1) as f64;
        Budget { operators: self.operators / parts, pages: self.pages / parts }
    }

    /// For each of several filters. The later ones seldom use theirs up, since fewer rows reach them.
    pub(super) fn for_each_of(self, filters: usize) -> Budget {
        self.part(filters.div_ceil(2))
    }

    pub(super) fn calls(self, operators: f64) -> usize {
        (self.operators / (operators + Budget::OVERHEAD)) as usize
    }

    /// The pages of a table that may be read.
    pub fn pages(self) -> u32 {
        self.pages as u32
    }

    pub(super) fn time(self) -> Duration {
        Duration::from_nanos((self.operators * Budget::NANOSECONDS_PER_OPERATOR) as u64)
            .clamp(Duration::from_millis(10), Duration::from_millis(100))
    }
}
