//! What the planner did with a statement, for those who ask.

use super::Declined;
use cardinal_core::rewrite::Rules;
use std::cell::{Cell, RefCell};

/// The estimate for one scan or join of the chosen plan.
#[derive(Clone, Default)]
pub struct Estimate {
    pub relations: Vec<String>,
    pub rows: f64,
    pub stock_rows: f64,
    pub source: String,
}

/// A plan for the last join that lost.
#[derive(Clone, Default)]
pub struct Alternative {
    pub description: String,
    pub cost: f64,
}

/// One way to write the query.
#[derive(Clone)]
pub struct CostedForm {
    pub rules: Rules,
    pub cost: f64,
    pub sql: String,
}

#[derive(Clone, Default)]
pub struct HintOutcome {
    pub hint: String,
    pub used: bool,
    pub note: String,
}

#[derive(Clone, Default)]
pub struct Trace {
    pub declined: Option<String>,
    pub join_search: Option<&'static str>,
    pub estimates: Vec<Estimate>,
    pub alternatives: Vec<Alternative>,
    pub hints: Vec<HintOutcome>,
    pub rewritten: Option<CostedForm>,
    pub lost_forms: Vec<CostedForm>,
}

/// What is noted of every statement.
#[derive(Default)]
pub struct Record {
    pub declined: Option<Declined>,
    /// Why our plan is not to be used: a part of the statement turned out to be another extension's business.
    pub left_to_owner: Option<Declined>,
    /// The relations of its largest query block, and the search that ordered them.
    pub tables: usize,
    pub join_search: Option<&'static str>,
    pub rules: Rules,
    /// The details, if anyone has asked for them.
    pub trace: Option<Trace>,
}

impl Record {
    pub fn start() -> Record {
        Record { trace: is_capturing().then(Trace::default), ..Record::default() }
    }

    pub fn note_block(&mut self, tables: usize, join_search: Option<&'static str>) {
        if tables >= self.tables {
            (self.tables, self.join_search) = (tables, join_search.or(self.join_search));
        }
    }
}

#[derive(Clone, Copy)]
pub struct Summary {
    pub declined: Option<Declined>,
    pub tables: usize,
    pub join_search: Option<&'static str>,
    pub rules: Rules,
}

thread_local! {
    static LAST: Cell<Option<Summary>> = const { Cell::new(None) };
    /// Whether the next statement's details are wanted.
    static CAPTURING: Cell<bool> = const { Cell::new(false) };
    static CAPTURED: RefCell<Trace> = RefCell::default();
}

#[inline]
pub fn is_capturing() -> bool {
    CAPTURING.get()
}

/// Runs `body`, and returns the details of the first statement that it plans.
pub fn capture<T>(body: impl FnOnce() -> T) -> (T, Trace) {
    let _outer = scopeguard::guard(CAPTURING.replace(true), |outer| CAPTURING.set(outer));
    CAPTURED.take();
    (body(), CAPTURED.take())
}

impl Record {
    #[inline]
    pub(super) fn keep_as_last(self) {
        let Record { declined, tables, join_search, rules, trace, .. } = self;
        if declined != Some(Declined::NoTable) {
            LAST.set(Some(Summary { declined, tables, join_search, rules }));
        }
        if CAPTURING.replace(false) {
            CAPTURED.set(Trace {
                declined: declined.map(|reason| reason.to_string()),
                join_search,
                ..trace.unwrap_or_default()
            });
        }
    }
}

/// This connection's last statement that read a table.
pub fn last() -> Summary {
    LAST.get().unwrap_or(Summary {
        declined: Some(Declined::NoTable),
        tables: 0,
        join_search: None,
        rules: Rules::default(),
    })
}
