//! What lasts for a whole statement, whichever forms of its query are planned.

use super::watch;
use crate::feedback::Learner;
use crate::guard::trial::Assignment;
use crate::hints::Hinted;
use crate::pg::planner_hooks::PlannerCall;
use crate::pg::plans::Planned;
use crate::rewrite::Form;
use crate::settings;
use crate::trace::record::CostedForm;
use crate::trace::{Declined, Record};
use std::cell::RefCell;

pub struct Statement {
    pub hints: Hinted,
    pub is_cursor: bool,
    pub learner: Option<Learner>,
    trial: Option<Assignment>,
    pub record: RefCell<Record>,
    /// Why the server plans it after all: a hint has switched us off, or a plan trial has.
    pub declined: Option<Declined>,
}

impl Statement {
    /// The settings that the hints ask for must be in force.
    pub fn new(call: PlannerCall, hints: Hinted) -> Statement {
        let (record, is_cursor) = (RefCell::new(Record::start()), call.is_for_cursor());
        if !settings::ENABLED.get() {
            return Statement {
                hints,
                is_cursor,
                learner: None,
                trial: None,
                record,
                declined: Some(Declined::Disabled),
            };
        }
        let learner = settings::FEEDBACK.get().then(|| Learner::new(call.query, call.parameters));
        // A user who gives hints has chosen the plan.
        let trial = learner.as_ref().filter(|_| hints.is_empty()).and_then(Assignment::new);
        Statement { hints, is_cursor, learner, trial, record, declined: trial.and_then(Assignment::declined) }
    }

    /// Takes note of the form that `planned` is of, and of those that lost, with their costs.
    pub fn note_forms(&self, planned: Planned, winner: Form, losers: &[(Form, f64)]) {
        let mut record = self.record.borrow_mut();
        record.rules = winner.rules;
        if !winner.rules.is_empty() {
            planned.set_rules(winner.rules);
        }
        if let Some(trace) = &mut record.trace {
            let describe = |(form, cost): (Form, f64)| CostedForm { rules: form.rules, cost, sql: form.query.to_sql() };
            trace.rewritten = (!winner.rules.is_empty()).then(|| describe((winner, planned.top().total_cost)));
            trace.lost_forms = losers.iter().copied().map(describe).collect();
        }
    }

    /// Arranges for the plan's executions to be counted and timed.
    pub fn watch(&self, planned: Planned) {
        if let Some(learner) = &self.learner {
            watch::attach(planned, learner.counts_for(planned), self.trial.and_then(|trial| trial.time(planned)));
        }
    }

    /// What came of planning it. The user is told of hints that were not used.
    pub fn conclude(&self) -> Record {
        let (mut record, hints) = (self.record.take(), self.hints.report());
        record.declined = record.declined.or(self.declined);
        if let Some(trace) = &mut record.trace {
            trace.hints = hints;
        }
        record
    }
}
