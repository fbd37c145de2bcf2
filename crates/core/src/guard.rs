//! The guard's rules: who plans a statement next, by how its runs have gone. Times are in milliseconds.
//!
//! We plan the first five runs. The sixth compares both planners on the same constants, and stock takes over unless
//! ours wins. Comparisons then come at longer and longer intervals.
//!
//! A slow run under stock buys our planner time. If stock usually takes 1 ms and once takes 501, and our planning adds
//! 0.05 ms, we plan the next 10,000 runs: so a false alarm can cost no more than the slow run itself did.

/// As many as the server plans with a prepared statement's values, so that we have seen those.
const FIRST_INTERVAL: u32 = 5;
/// A narrow win may be luck, and is soon put to the test again.
const RECHECK_INTERVAL: u32 = 2;
const INTERVALS: [u32; 3] = [64, 512, 4096];

/// Ours wins if stock takes this many times as long, and this much more. Less is within the noise of one run.
const WINNING_RATIO: f64 = 1.1;
const WINNING_MS: f64 = 0.2;
/// A win by this ratio needs no second look.
const CLEAR_RATIO: f64 = 1.5;

/// In a comparison, stock's plan is stopped after this many times the latest run, but no sooner than this.
const BUDGET_RATIO: f64 = 2.0;
const MIN_BUDGET_MS: f64 = 5.0;

/// Of the time until a statement is cancelled, one plan's run in a comparison takes no more than this part; or than the
/// second, if its latest run was cancelled anyway.
const TIMEOUT_SHARE: f64 = 0.1;
const TIMEOUT_SHARE_AFTER_STOP: f64 = 0.25;

/// A statement that takes longer is run for a comparison only if it took this many times what we predicted.
const LONG_MS: f64 = 1000.0;
const SURPRISE: f64 = 2.0;

/// A statement that runs for less has little to lose by a worse plan.
const SHORT_MS: f64 = 1.0;

/// A run under stock is slow if it takes this many times as long as in the comparison, and this much more.
const SLOW_RATIO: f64 = 3.0;
const SLOW_MS: f64 = 2.0;

/// Our planning adds at least this much.
const MIN_LOSS_MS: f64 = 0.01;
/// Planning that adds less than this fraction is worth its chance of finding a better plan for other constants.
const NEGLIGIBLE: f64 = 0.02;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Times {
    pub planning: f64,
    pub running: f64,
}

impl Times {
    pub fn total(self) -> f64 {
        self.planning + self.running
    }
}

/// What is known of the two planners.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    #[default]
    NotCompared,
    /// The plans are the same and planning hardly counts, or they differ and could not be run.
    Undecided,
    OursFaster,
    /// These constants were slow under stock.
    SlowUnderStock,
    SamePlan,
    Short,
    StockAsFast,
}

impl Verdict {
    fn favours_stock(self) -> bool {
        matches!(self, Verdict::SamePlan | Verdict::Short | Verdict::StockAsFast)
    }
}

/// What to do with the next run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    Ours,
    Stock,
    Compare,
}

/// What came of having both planners plan the same constants.
#[derive(Clone, Copy, Debug)]
pub enum Comparison {
    SamePlan,
    NotRun,
    /// Each is the plan's running time, or for one that was stopped the time that it had had.
    Ran {
        ours: f64,
        stock: f64,
    },
    /// Stock's plan was stopped after this time, and ours was not run.
    StockStopped(f64),
}

/// One execution.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub is_ours: bool,
    pub times: Times,
    /// Whether a cancel, a timeout or an error ended it.
    pub was_stopped: bool,
}

/// Where one statement shape stands, or one set of its constants.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub verdict: Verdict,
    runs_until_comparison: u32,
    comparisons: u8,
    is_rechecked: bool,
    /// When stock's plan was stopped in the comparison just made. Our own run has yet to beat that.
    unconfirmed: Option<f64>,
    /// Of the latest run, and of the one before.
    running: [f64; 2],
    was_stopped: bool,
    slow_from: f64,
    /// What our planner may lose before the statement goes back to stock.
    credit: f64,
    /// What our planner saves per run, where both were measured. A loss is negative.
    pub gain: Option<f64>,
}

impl Default for Standing {
    fn default() -> Standing {
        Standing {
            verdict: Verdict::NotCompared,
            runs_until_comparison: FIRST_INTERVAL,
            comparisons: 0,
            is_rechecked: false,
            unconfirmed: None,
            running: [f64::INFINITY; 2],
            was_stopped: false,
            slow_from: f64::INFINITY,
            credit: 0.0,
            gain: None,
        }
    }
}

/// The longest that our plan may run and still win.
pub fn time_to_beat(our_planning: f64, stock: Times) -> f64 {
    (stock.total() / WINNING_RATIO).min(stock.total() - WINNING_MS) - our_planning
}

impl Standing {
    /// For constants that have just had a slow run under stock.
    pub fn after_slow_run(times: Times) -> Standing {
        Standing {
            verdict: Verdict::SlowUnderStock,
            runs_until_comparison: RECHECK_INTERVAL,
            running: [times.running; 2],
            ..Standing::default()
        }
    }

    pub fn is_left_to_stock(&self) -> bool {
        self.verdict.favours_stock() && self.credit <= 0.0
    }

    /// Whether we plan it only because of a slow run.
    pub fn is_brought_back(&self) -> bool {
        self.verdict == Verdict::SlowUnderStock || (self.verdict.favours_stock() && self.credit > 0.0)
    }

    pub fn turn(&self) -> Turn {
        match self.runs_until_comparison {
            0 => Turn::Compare,
            _ if self.is_left_to_stock() => Turn::Stock,
            _ => Turn::Ours,
        }
    }

    /// The better of the last two, so that one disturbed run decides nothing.
    pub fn usual_running(&self) -> f64 {
        self.running[0].min(self.running[1])
    }

    /// Takes note of a run. Returns by how much it was slower than usual, if it was a slow run under stock.
    pub fn add_run(&mut self, run: Run) -> Option<f64> {
        let running = run.times.running;
        self.runs_until_comparison = self.runs_until_comparison.saturating_sub(1);
        (self.running, self.was_stopped) = ([running, self.running[0]], run.was_stopped);
        if run.is_ours {
            // These constants may be slow under any plan.
            if self.unconfirmed.take().is_some_and(|stock| stock < WINNING_RATIO * running) {
                (self.verdict, self.gain) = (Verdict::Undecided, None);
                self.recheck_once();
            }
            if self.verdict == Verdict::SlowUnderStock && self.gain.is_none() {
                self.gain = Some(self.running[1] - run.times.total());
            }
            self.credit = (self.credit + self.gain.unwrap_or(0.0).min(-MIN_LOSS_MS)).max(0.0);
            return None;
        }
        (running > self.slow_from).then(|| running - self.slow_from / SLOW_RATIO)
    }

    fn recheck_once(&mut self) {
        if !std::mem::replace(&mut self.is_rechecked, true) {
            self.runs_until_comparison = RECHECK_INTERVAL;
        }
    }

    pub fn add_credit(&mut self, ms: f64) {
        self.credit += ms.max(0.0);
    }

    /// Claims the comparison that is due, so that no other connection makes it too. False if none is.
    pub fn begin_comparison(&mut self) -> bool {
        if self.runs_until_comparison > 0 {
            return false;
        }
        self.runs_until_comparison = INTERVALS[usize::from(self.comparisons).min(INTERVALS.len() - 1)];
        self.comparisons = self.comparisons.saturating_add(1);
        true
    }

    /// How long stock's plan may run in a comparison; `None` if it is not to be run. We predict `predicted` for our own
    /// plan, and the statement has `time_left` until it is cancelled.
    pub fn budget(&self, predicted: f64, time_left: f64) -> Option<f64> {
        let usual = self.usual_running();
        if usual > LONG_MS && usual < SURPRISE * predicted && !self.was_stopped {
            return None;
        }
        // Both plans may use the budget up, and the real run needs its own time afterwards, with room to spare.
        let spare = time_left - BUDGET_RATIO * self.running[0];
        let most = if self.was_stopped {
            TIMEOUT_SHARE_AFTER_STOP * time_left
        } else {
            (TIMEOUT_SHARE * time_left).min(spare / 2.0)
        };
        let budget = (BUDGET_RATIO * usual).max(MIN_BUDGET_MS).min(most);
        (budget > 0.0).then_some(budget)
    }

    /// Draws the conclusion of a comparison in which planning took these times.
    pub fn conclude(&mut self, comparison: Comparison, our_planning: f64, stock_planning: f64) {
        let usual = self.usual_running();
        let planning_gain = stock_planning - our_planning;
        let (verdict, gain, stock_running) = match comparison {
            Comparison::SamePlan if -planning_gain < NEGLIGIBLE * usual && usual > SHORT_MS => {
                (Verdict::Undecided, Some(planning_gain), usual)
            }
            Comparison::SamePlan if planning_gain > WINNING_MS => (Verdict::OursFaster, Some(planning_gain), usual),
            Comparison::SamePlan => (Verdict::SamePlan, Some(planning_gain), usual),
            Comparison::NotRun if self.is_brought_back() || self.verdict == Verdict::OursFaster => return,
            Comparison::NotRun if usual < SHORT_MS && planning_gain < WINNING_MS => (Verdict::Short, None, usual),
            Comparison::NotRun => (Verdict::Undecided, None, usual),
            Comparison::StockStopped(after) if after < WINNING_RATIO * usual => (Verdict::Undecided, None, usual),
            Comparison::StockStopped(after) => {
                self.unconfirmed = Some(after);
                let least_gain = planning_gain + after - usual;
                (Verdict::OursFaster, Some(self.gain.map_or(least_gain, |gain| gain.max(least_gain))), after)
            }
            Comparison::Ran { ours, stock } => {
                let stock = Times { planning: stock_planning, running: stock };
                let wins = ours < time_to_beat(our_planning, stock);
                let is_narrow = wins && stock.total() < CLEAR_RATIO * (our_planning + ours);
                // Ours is stopped once it has lost, and its usual time then tells by how much.
                let ours = if wins { ours } else { ours.max(usual) };
                if is_narrow {
                    self.recheck_once();
                }
                let verdict = if wins { Verdict::OursFaster } else { Verdict::StockAsFast };
                (verdict, Some(planning_gain + stock.running - ours), stock.running)
            }
        };
        (self.verdict, self.gain) = (verdict, gain);
        self.slow_from = SLOW_RATIO * stock_running + SLOW_MS;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(is_ours: bool, running: f64) -> Run {
        Run { is_ours, times: Times { planning: 0.1, running }, was_stopped: false }
    }

    /// After five runs of that time, with the comparison begun.
    fn due(running: f64) -> Standing {
        let mut standing = Standing::default();
        for _ in 0..5 {
            assert_eq!(standing.turn(), Turn::Ours);
            standing.add_run(run(true, running));
        }
        assert_eq!(standing.turn(), Turn::Compare);
        assert!(standing.begin_comparison() && !standing.begin_comparison());
        standing
    }

    fn verdict(running: f64, comparison: Comparison) -> Verdict {
        let mut standing = due(running);
        standing.conclude(comparison, 0.15, 0.1);
        standing.verdict
    }

    #[test]
    fn stock_takes_over_unless_ours_wins_or_planning_is_negligible() {
        assert_eq!(verdict(0.5, Comparison::SamePlan), Verdict::SamePlan);
        assert_eq!(verdict(50.0, Comparison::SamePlan), Verdict::Undecided);
        assert_eq!(verdict(0.5, Comparison::NotRun), Verdict::Short);
        assert_eq!(verdict(50.0, Comparison::NotRun), Verdict::Undecided);
        assert_eq!(verdict(50.0, Comparison::Ran { ours: 50.0, stock: 52.0 }), Verdict::StockAsFast);
        assert_eq!(verdict(50.0, Comparison::Ran { ours: 50.0, stock: 60.0 }), Verdict::OursFaster);
        assert_eq!(verdict(0.5, Comparison::StockStopped(5.0)), Verdict::OursFaster);
        assert_eq!(verdict(50.0, Comparison::StockStopped(20.0)), Verdict::Undecided);
    }

    #[test]
    fn a_slow_run_buys_as_many_of_our_runs_as_cost_the_same() {
        let mut standing = due(1.0);
        standing.conclude(Comparison::Ran { ours: 1.0, stock: 1.0 }, 2.1, 0.1);
        assert_eq!(standing.add_run(run(false, 4.9)), None);
        assert_eq!(standing.turn(), Turn::Stock);
        let excess = standing.add_run(run(false, 21.0)).unwrap();
        standing.add_credit(excess);
        let mut our_runs = 0;
        while standing.turn() == Turn::Ours {
            standing.add_run(run(true, 1.0));
            our_runs += 1;
        }
        assert_eq!((our_runs, standing.turn()), (10, Turn::Stock));
    }

    #[test]
    fn only_the_first_narrow_win_is_checked_again_soon() {
        let mut standing = due(50.0);
        let narrow = Comparison::Ran { ours: 50.0, stock: 60.0 };
        standing.conclude(narrow, 0.1, 0.1);
        assert_eq!(standing.runs_until_comparison, 2);
        standing.add_run(run(true, 50.0));
        standing.add_run(run(true, 50.0));
        assert!(standing.begin_comparison());
        standing.conclude(narrow, 0.1, 0.1);
        assert_eq!(standing.runs_until_comparison, 512);
    }

    #[test]
    fn a_comparison_leaves_the_statement_its_own_time_and_spares_a_long_one_that_went_as_predicted() {
        assert_eq!(due(100.0).budget(100.0, f64::INFINITY), Some(200.0));
        assert_eq!(due(100.0).budget(100.0, 1500.0), Some(150.0));
        assert_eq!(due(100.0).budget(100.0, 220.0), Some(10.0));
        assert_eq!(due(100.0).budget(100.0, 150.0), None);
        assert_eq!(due(5000.0).budget(4000.0, f64::INFINITY), None);
        assert_eq!(due(5000.0).budget(100.0, f64::INFINITY), Some(10_000.0));
    }

    #[test]
    fn stopping_stock_is_no_win_if_our_run_takes_as_long() {
        for (ours, expected) in [(1.0, Verdict::OursFaster), (30.0, Verdict::Undecided)] {
            let mut standing = due(1.0);
            standing.conclude(Comparison::StockStopped(5.0), 0.1, 0.1);
            standing.add_run(run(true, ours));
            assert_eq!(standing.verdict, expected);
        }
    }

    #[test]
    fn constants_that_were_slow_stay_ours_with_the_gain_that_they_showed() {
        let mut standing = Standing::after_slow_run(Times { planning: 0.1, running: 500.0 });
        standing.add_run(run(true, 0.9));
        standing.add_run(run(true, 0.9));
        assert!(standing.begin_comparison());
        standing.conclude(Comparison::StockStopped(5.0), 0.1, 0.1);
        assert_eq!((standing.turn(), standing.gain), (Turn::Ours, Some(499.0)));
    }
}
