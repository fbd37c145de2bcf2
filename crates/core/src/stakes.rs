//! What a query block could cost if the catalog is wrong about it, and so what better estimates could save.
//!
//! The catalog is mostly right about one filter and wrong about their combination. So a table is taken to keep all the
//! rows that its best index finds, and a join never to lose a row. The stakes are then the cost of a plan that starts
//! with one table and adds the others greedily, each by look-ups or by one scan.
//!
//! If an index finds 20 orders at a cost of 2, and each leads to 5 items at 0.5, the stakes are 12, however large
//! the tables are.

use crate::relset::RelSet;

/// The tables that are cheapest to read alone are tried as the first.
const MAX_STARTS: usize = 3;

/// Passing a row through a join, in cost units: about 50 ns.
const COST_PER_ROW: f64 = 0.015;

/// One execution of a scan.
#[derive(Clone, Copy, Debug)]
pub struct Read {
    pub cost: f64,
    pub rows: f64,
}

/// A scan for one row of other tables.
#[derive(Clone, Copy, Debug)]
pub struct Lookup {
    pub needs: RelSet,
    pub each: Read,
}

/// The ways to read one table.
#[derive(Clone, Debug)]
pub struct Reads {
    pub whole: Read,
    /// What that costs if the columns of an index go together, so that it finds far more rows.
    pub unlucky_cost: f64,
    pub lookups: Vec<Lookup>,
    /// The cheapest scan whose order lets a `LIMIT` end it early.
    pub in_order: Option<Read>,
}

/// A `LIMIT` directly above the joins.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub rows: f64,
    /// The rows that the catalog expects without it.
    pub of_rows: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stakes {
    /// The cost of a plan that would be tolerable whatever the estimates are.
    pub cost: f64,
    /// What the first scan costs if its filters go together, or a plan that counts on stopping early if the rows that it
    /// wants come last.
    pub unlucky_cost: f64,
}

/// The cost of joining all other tables to the rows of `first`.
fn cost_from(tables: &[Reads], first: usize, start: Read) -> f64 {
    let (mut joined, mut so_far) = (RelSet::single(first), start);
    loop {
        let add = |table: &Reads| {
            let usable = table.lookups.iter().filter(|lookup| lookup.needs.is_subset(joined));
            let Some(each) = usable.map(|lookup| lookup.each).min_by(|a, b| a.cost.total_cmp(&b.cost)) else {
                return Read { cost: table.whole.cost, rows: so_far.rows.max(table.whole.rows) };
            };
            Read { cost: table.whole.cost.min(so_far.rows * each.cost), rows: so_far.rows * each.rows.max(1.0) }
        };
        let waiting = (0..tables.len()).filter(|&at| !joined.contains(at)).map(|at| (at, add(&tables[at])));
        let Some((next, step)) = waiting.min_by(|a, b| a.1.cost.total_cmp(&b.1.cost)) else { return so_far.cost };
        joined = joined.with(next);
        so_far = Read { cost: so_far.cost + step.cost + step.rows * COST_PER_ROW, rows: step.rows };
    }
}

impl Stakes {
    pub fn of(tables: &[Reads], limit: Option<Limit>) -> Stakes {
        let mut starts: Vec<usize> = (0..tables.len()).collect();
        starts.sort_by(|&a, &b| tables[a].whole.cost.total_cmp(&tables[b].whole.cost));
        let costs = starts.iter().take(MAX_STARTS).map(|&first| cost_from(tables, first, tables[first].whole));
        let mut stakes = Stakes { cost: costs.fold(f64::MAX, f64::min), unlucky_cost: 0.0 };
        if let Some(limit) = limit {
            let safe_cost = stakes.cost;
            for (first, table) in tables.iter().enumerate() {
                if let Some(scan) = table.in_order {
                    stakes.stop_early(safe_cost, limit, scan, |read| cost_from(tables, first, read));
                }
            }
        }
        // A scan that ends early does so however many rows pass.
        if let Some(first) = starts.first().map(|&first| &tables[first]).filter(|first| first.whole.cost <= stakes.cost)
        {
            stakes.unlucky_cost = stakes.unlucky_cost.max(first.unlucky_cost);
        }
        stakes
    }

    /// Counts the plan that starts with `scan` and ends at the limit.
    fn stop_early(&mut self, safe_cost: f64, limit: Limit, scan: Read, cost_from: impl Fn(Read) -> f64) {
        /// Where this fraction of a scan's rows pass, long runs of others are too rare to be worth looking for.
        const MOST_ROWS: f64 = 0.5;
        let fraction = (limit.rows / limit.of_rows.max(1.0)).min(1.0);
        let expected = cost_from(Read { cost: scan.cost * fraction, rows: scan.rows * fraction });
        if expected >= safe_cost {
            return;
        }
        self.cost = self.cost.min(expected);
        if limit.of_rows < MOST_ROWS * scan.rows {
            self.unlucky_cost = self.unlucky_cost.max(cost_from(scan));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(cost: f64, rows: f64) -> Reads {
        Reads { whole: Read { cost, rows }, unlucky_cost: 0.0, lookups: Vec::new(), in_order: None }
    }

    fn looked_up(from: usize, cost: f64, rows: f64) -> Reads {
        Reads { lookups: vec![Lookup { needs: RelSet::single(from), each: Read { cost, rows } }], ..table(1e4, 1e6) }
    }

    #[test]
    fn look_ups_from_a_few_rows_risk_little_however_large_the_tables() {
        let stakes = Stakes::of(&[looked_up(1, 0.5, 5.0), table(2.0, 20.0)], None);
        assert_eq!(stakes, Stakes { cost: 2.0 + 20.0 * 0.5 + 100.0 * COST_PER_ROW, unlucky_cost: 0.0 });
    }

    #[test]
    fn fan_outs_multiply_until_a_scan_is_cheaper() {
        let stakes = Stakes::of(&[table(2.0, 100.0), looked_up(0, 1.0, 300.0), looked_up(1, 1.0, 1.0)], None);
        assert_eq!(stakes.cost, 2.0 + 100.0 + 1e4 + 2.0 * 30_000.0 * COST_PER_ROW);
    }

    #[test]
    fn an_ordered_scan_is_a_gamble_only_if_few_of_its_rows_pass() {
        let tables = [Reads { in_order: Some(Read { cost: 2e4, rows: 1e6 }), ..table(1e4, 1e6) }];
        let with = |of_rows| Stakes::of(&tables, Some(Limit { rows: 10.0, of_rows }));
        assert_eq!(with(1e6), Stakes { cost: 0.2, unlucky_cost: 0.0 });
        assert_eq!(with(1e3), Stakes { cost: 200.0, unlucky_cost: 2e4 });
        assert_eq!(with(10.0), Stakes { cost: 1e4, unlucky_cost: 0.0 });
    }
}
