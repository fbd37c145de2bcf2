//! A plan trial: which planner a recurring statement should go to, by how long each one's plans have taken.
//!
//! If our plan takes 30 ms in its first runs, the server's is run once. At 20 ms it wins; at 28 ms it is within the
//! noise.

/// Our plans get this many runs first: one to learn from, and two to be timed.
const RUNS_BEFORE_TRIAL: u32 = 3;

/// A statement that takes fewer milliseconds is not worth a trial, and its times are mostly noise.
const MIN_MS: f64 = 1.0;

/// How many times slower ours has to be. Less than this is within the noise of a busy server.
const MARGIN: f64 = 1.2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Planner {
    Ours,
    Stock,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Runs {
    pub started: u32,
    /// The times of the last two runs that finished.
    recent: [Option<f64>; 2],
    shape: u64,
}

impl Runs {
    /// The better of the recent times, so that one disturbed run decides nothing.
    pub fn ms(&self) -> Option<f64> {
        self.recent.into_iter().flatten().reduce(f64::min)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct PlanTrial {
    pub ours: Runs,
    pub stock: Runs,
}

impl PlanTrial {
    fn runs(&mut self, planner: Planner) -> &mut Runs {
        if planner == Planner::Ours { &mut self.ours } else { &mut self.stock }
    }

    /// A run is counted when it starts, because one that times out never reports back.
    pub fn start(&mut self, planner: Planner, shape: u64) {
        let runs = self.runs(planner);
        runs.started = runs.started.saturating_add(1);
        runs.shape = shape;
    }

    pub fn finish(&mut self, planner: Planner, ms: f64) {
        let runs = self.runs(planner);
        runs.recent = [Some(ms), runs.recent[0]];
    }

    fn our_ms(&self) -> f64 {
        self.ours.ms().unwrap_or(f64::INFINITY)
    }

    /// Whether the server's plan should now be run once, to see how it does.
    pub fn wants_trial(&self) -> bool {
        self.ours.started >= RUNS_BEFORE_TRIAL && self.stock.started == 0 && self.our_ms() >= MIN_MS
    }

    pub fn winner(&self) -> Planner {
        let is_faster = self.stock.ms().is_some_and(|ms| ms * MARGIN < self.our_ms());
        if is_faster && self.stock.shape != self.ours.shape { Planner::Stock } else { Planner::Ours }
    }
}
