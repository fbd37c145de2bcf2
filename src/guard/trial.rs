//! Plan trials: times a recurring statement under both planners, and leaves it to the server if that is faster.
//!
//! The core's [`PlanTrial`] decides. This keeps one for each statement in shared memory, and tells it of each run.

use crate::feedback::{Label, Learner};
use crate::pg::execution::Execution;
use crate::pg::plans::Planned;
use crate::pg::session;
use crate::pg::shared::Locked;
use crate::trace::{self, Declined};
use cardinal_core::feedback::slots::{self, Owner, Slot};
use cardinal_core::feedback::{PlanTrial, Planner, Subject};
use std::cell::Cell;
use std::time::{Duration, Instant};

pub static TRIALS: Locked<Slot<TimedStatement>> = Locked::new(c"pg_cardinal trials", 4_096);

#[derive(Clone, Copy, Default)]
pub struct TimedStatement {
    pub trial: PlanTrial,
    pub query_id: i64,
    /// What the guard knows it by.
    pub shape_id: Option<u64>,
    pub label: Label,
}

/// Who is to plan a statement that takes part.
#[derive(Clone, Copy)]
pub struct Assignment {
    owner: Owner,
    statement: Subject,
    planner: Planner,
    /// Whether the server plans it only this once, to be timed.
    is_trial_run: bool,
    made: Instant,
}

impl Assignment {
    /// `None` if the statement could not be recognised again.
    pub fn new(learner: &Learner) -> Option<Assignment> {
        let (owner, statement) = (learner.owner, learner.statement?.subject);
        let known = TRIALS.read(|all| slots::find(all, owner, statement, learner.now).map(|timed| timed.trial));
        let trial = known.unwrap_or_default();
        // EXPLAIN should show the usual plan.
        let is_trial_run = trial.wants_trial() && !session::is_explaining() && !trace::is_capturing();
        let planner = if is_trial_run { Planner::Stock } else { trial.winner() };
        Some(Assignment { owner, statement, planner, is_trial_run, made: Instant::now() })
    }

    /// Why the server plans it, if it does.
    pub fn declined(self) -> Option<Declined> {
        match self.planner {
            Planner::Ours => None,
            Planner::Stock if self.is_trial_run => Some(Declined::Trial),
            Planner::Stock => Some(Declined::Slower),
        }
    }

    /// `None` for a run that `cardinal.compare` slows with its own timers.
    pub fn time(self, planned: Planned) -> Option<TimedPlan> {
        if trace::is_capturing() {
            return None;
        }
        let mut aliases = planned.scanned_aliases();
        aliases.sort_unstable();
        Some(TimedPlan {
            assignment: self,
            shape: planned.shape(|plan| Some(plan.type_ as u64)),
            label: Label::of(aliases),
            planning: self.made.elapsed().into(),
        })
    }
}

/// A plan whose executions are timed, except under EXPLAIN, where the times are not the usual.
pub struct TimedPlan {
    assignment: Assignment,
    shape: u64,
    label: Label,
    /// It counts towards the first execution's time.
    planning: Cell<Duration>,
}

impl TimedPlan {
    pub fn start(&self, execution: Execution) {
        if session::is_explaining() {
            return;
        }
        execution.top().count();
        execution.start_timer();
        let Assignment { planner, is_trial_run, .. } = self.assignment;
        let query_id = execution.planned().query_id();
        let shape_id = super::runs::query_id(execution.planned());
        let wants_trial = self.update(|timed| {
            timed.query_id = query_id;
            timed.shape_id = shape_id;
            timed.label = self.label;
            timed.trial.start(planner, self.shape);
            timed.trial.wants_trial()
        });
        // The run may be cancelled, and then nothing else would take this plan out of the cache.
        if is_trial_run || wants_trial {
            execution.planned().invalidate();
        }
    }

    pub fn finish(&self, execution: Execution) {
        let ran_to_its_end = execution.top().whole_loops(true).is_some();
        if !ran_to_its_end || session::is_explaining() {
            return;
        }
        let Some(running) = execution.running_time() else { return };
        let (planner, time) = (self.assignment.planner, running + self.planning.take());
        let next = self.update(|TimedStatement { trial, .. }| {
            trial.finish(planner, time.as_secs_f64() * 1e3);
            if trial.wants_trial() { Planner::Stock } else { trial.winner() }
        });
        if next != planner {
            execution.planned().invalidate();
        }
    }

    fn update<T>(&self, change: impl FnOnce(&mut TimedStatement) -> T) -> T {
        let (Assignment { owner, statement, .. }, now) = (self.assignment, session::now());
        TRIALS.write(|all| change(slots::entry(all, owner, statement, now)))
    }
}
