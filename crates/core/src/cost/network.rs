//! What it costs to get a result from another server.
//!
//! Rows come in batches, a round trip each, and the first row waits for its whole batch. With the defaults, 1,000 rows
//! of 50 bytes in batches of 100 cost 100 to open and close, 9 x 20 for further trips and 1,000 x (0.1 + 50 x 0.001).

use super::Cost;

/// The costs of one connection, in the planner's unit.
#[derive(Clone, Copy, Debug)]
pub struct NetworkCost {
    /// Opening a cursor, its first fetch, and closing it.
    pub open: f64,
    pub round_trip: f64,
    pub row: f64,
    pub byte: f64,
    pub batch_rows: f64,
}

impl NetworkCost {
    /// A scan begins a transaction, declares a cursor, fetches, closes and commits.
    const TRIPS_TO_OPEN: f64 = 5.0;

    /// A row is printed, sent and parsed: about ten times the work of reading it from a page.
    const ROW: f64 = 0.1;

    /// A hundred bytes of text then cost as much again as their row.
    const BYTE: f64 = 0.001;

    /// A connection whose latency follows from the cost of opening a scan. `row` is the user's own cost, if there is
    /// one.
    pub fn new(open: f64, row: Option<f64>, batch_rows: f64) -> NetworkCost {
        let (round_trip, row) = (open / NetworkCost::TRIPS_TO_OPEN, row.unwrap_or(NetworkCost::ROW));
        NetworkCost { open, round_trip, row, byte: NetworkCost::BYTE, batch_rows: batch_rows.max(1.0) }
    }

    /// A connection that charges only for opening and per row, as postgres_fdw does.
    pub fn flat(open: f64, row: f64) -> NetworkCost {
        NetworkCost { open, round_trip: 0.0, row, byte: 0.0, batch_rows: 1.0 }
    }

    pub fn transfer(&self, rows: f64, width: f64) -> Cost {
        let (first, row) = (rows.min(self.batch_rows), self.row + width * self.byte);
        let further_trips = (rows / self.batch_rows).ceil().max(1.0) - 1.0;
        Cost::new(self.open + first * row, (rows - first) * row + further_trips * self.round_trip)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_row_waits_for_its_batch_and_each_further_batch_is_a_round_trip() {
        let cost = NetworkCost::new(100.0, None, 100.0).transfer(1000.0, 50.0);
        assert_eq!((cost.startup.round(), cost.total.round()), (115.0, 430.0));
        assert_eq!(NetworkCost::new(100.0, None, 1000.0).transfer(1000.0, 50.0).total.round(), 250.0);
        assert_eq!(NetworkCost::flat(100.0, 0.01).transfer(1000.0, 50.0).total.round(), 110.0);
    }
}
