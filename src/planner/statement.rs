//! The state of the statement being planned, and the reasons for leaving one to the server.

pub use super::declined::Declined;
use super::generic::Probe;
use super::level::Level;
use super::switches::{Switched, Switches};
use super::trace::{self, Record};
use super::{collapse, groups, harvest, index_paths, key_lookup, result};
use crate::activity::{self, Fault};
use crate::feedback::{self, Learner};
use crate::hints::{self, Hinted};
use crate::pg::memory;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::Root;
use crate::pg::surroundings::{self, Obstacle};
use crate::{sampling, settings, synopsis};
use pgrx::pg_sys::{self, ParamListInfo, Query};
use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::rc::Rc;

/// The most relations that one query level may join. The core's sets hold a few more.
pub const MAX_TABLES: usize = 250;

/// A statement may be planned twice, and with it all that its functions plan, so the work can double at each depth.
const MAX_NESTED_STATEMENTS: usize = 3;

pub struct Statement {
    /// The server's state for this statement. Other planning can go on inside it, such as for a new index.
    global: Cell<*mut pg_sys::PlannerGlobal>,
    levels: RefCell<Vec<(Root, Rc<Level>)>>,
    pub index_paths: RefCell<index_paths::Watched>,
    pub suppliers: RefCell<super::suppliers::Lent>,
    pub harvest: RefCell<Option<harvest::Harvest>>,
    pub remote: RefCell<super::remote::Priced>,
    pub record: RefCell<Record>,
    pub scanned: RefCell<result::Scanned>,
    pub column_figures: RefCell<super::stats_hooks::Remembered>,
    pub steering: RefCell<Option<groups::Steering>>,
    pub hints: Hinted,
    pub learner: Option<Learner>,
    /// The values to try on the plan, if it is a generic one.
    pub probes: Option<RefCell<Vec<Probe>>>,
    /// Why the server plans it after all: a hint has switched us off, or feedback has.
    yielded: Option<Declined>,
}

struct Frame {
    /// `None` for a statement that the server plans alone.
    statement: Option<Rc<Statement>>,
    limits: collapse::Scope,
    /// Hands the join settings back to an outer statement when dropped.
    _switches: Option<Switched>,
}

thread_local! {
    static FRAMES: RefCell<Vec<Frame>> = const { RefCell::new(Vec::new()) };
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

/// The relations in a query's largest join, at most, once views and subqueries are merged into it.
fn count_tables(query: Ptr<Query>) -> usize {
    memory::check_stack_depth();
    let count = |entry: Ptr<pg_sys::RangeTblEntry>| match (entry.rtekind, entry.subquery()) {
        (pg_sys::RTEKind::RTE_SUBQUERY, Some(subquery)) => count_tables(subquery).max(1),
        (pg_sys::RTEKind::RTE_JOIN, _) => 0,
        #[cfg(feature = "pg18")]
        (pg_sys::RTEKind::RTE_GROUP, _) => 0,
        // A view leaves entries for its own name behind, which nothing reads.
        _ => usize::from(entry.relkind as u8 != pg_sys::RELKIND_VIEW),
    };
    let counts = query.entries().into_iter().map(count);
    if query.setOperations.is_null() { counts.sum() } else { counts.max().unwrap_or(0) }
}

/// The statement's hints, if we plan it.
pub fn admit(query: Ptr<Query>, text: Option<&CStr>) -> Result<Hinted, Declined> {
    let unless = |fine: bool, reason: Declined| if fine { Ok(()) } else { Err(reason) };
    let is_learnable = || feedback::ENABLED.get() && key_lookup::calls_functions(query);
    unless(key_lookup::reads_tables(query) || is_learnable(), Declined::NoTable)?;
    unless(settings::ENABLED.get(), Declined::Disabled)?;
    let obstacle = surroundings::obstacle();
    unless(obstacle != Some(Obstacle::ServerLock), Declined::InsideServerLock)?;
    unless(memory::hold_reserve(), Declined::LowMemory)?;
    unless(synopsis::installed(), Declined::NotInstalled)?;
    activity::inject(Fault::Admission);
    let hints = hints::of_statement(query, text);
    unless(hints.is_none() || !hints::is_left_to_pg_hint_plan(), Declined::HintPlan)?;
    unless(
        trace::is_capturing() || hints.is_some() || !key_lookup::is_key_lookup(query) || is_learnable(),
        Declined::KeyLookup,
    )?;
    unless(obstacle.is_none(), Declined::ParallelOperation)?;
    unless(!sampling::is_evaluating(), Declined::InsideSampling)?;
    unless(DEPTH.get() < MAX_NESTED_STATEMENTS, Declined::InsidePlanning)?;
    unless(!surroundings::is_crowded(), Declined::CrowdedTransaction)?;
    unless(count_tables(query) <= MAX_TABLES, Declined::TooManyTables)?;
    Ok(hints.unwrap_or_default())
}

#[inline]
pub fn is_planning() -> bool {
    DEPTH.get() > 0
}

pub fn begin(statement: Option<Statement>) {
    let is_ours = statement.as_ref().is_some_and(|statement| statement.yielded.is_none())
        && settings::JOIN_SEARCH.get() != settings::JoinSearch::Postgres;
    let limits = collapse::Scope::open(FRAMES.with_borrow(|frames| frames.last().map(|outer| outer.limits)), is_ours);
    FRAMES.with_borrow_mut(|frames| {
        frames.push(Frame { statement: statement.map(Rc::new), limits, _switches: Switches::suspend() });
        DEPTH.set(frames.len());
    });
}

/// Returns the statement that has ended, unless the server planned it alone. If it is not `planned`, the caller must
/// go on to raise the error.
pub fn end(planned: bool) -> Option<Rc<Statement>> {
    let frame = FRAMES.with_borrow_mut(Vec::pop)?;
    DEPTH.set(DEPTH.get() - 1);
    if planned {
        frame.limits.close();
    }
    frame.statement
}

/// The statement that a query level belongs to, if we plan it.
pub fn current(root: Root) -> Option<Rc<Statement>> {
    let statement = FRAMES
        .with_borrow(|frames| frames.last()?.statement.clone())
        .filter(|statement| statement.yielded.is_none())?;
    if statement.global.get().is_null() {
        statement.global.set(root.glob);
    }
    (statement.global.get() == root.glob).then_some(statement)
}

impl Statement {
    /// The settings that the hints ask for must be in force.
    pub fn new(query: Ptr<Query>, parameters: ParamListInfo, hints: Hinted, is_generic: bool) -> Statement {
        let enabled = settings::ENABLED.get();
        let learner = (enabled && feedback::ENABLED.get()).then(|| Learner::new(query, parameters, hints.is_empty()));
        let outrun = learner.as_ref().and_then(Learner::yields);
        let outrun = outrun.map(|is_trial| if is_trial { Declined::Trial } else { Declined::Slower });
        Statement {
            hints,
            learner,
            probes: is_generic.then(RefCell::default),
            yielded: (!enabled).then_some(Declined::Disabled).or(outrun),
            global: Cell::default(),
            levels: RefCell::default(),
            index_paths: RefCell::default(),
            suppliers: RefCell::default(),
            harvest: RefCell::default(),
            remote: RefCell::default(),
            scanned: RefCell::default(),
            column_figures: RefCell::default(),
            steering: RefCell::default(),
            record: RefCell::new(Record::start()),
        }
    }

    /// What came of planning it. The user is told of hints that were not used.
    pub fn conclude(&self) -> Record {
        let (mut record, hints) = (self.record.take(), self.hints.report());
        record.declined = record.declined.or(self.yielded);
        if let Some(trace) = &mut record.trace {
            trace.hints = hints;
        }
        record
    }

    pub fn existing_level(&self, root: Root) -> Option<Rc<Level>> {
        self.levels.borrow().iter().rev().find(|(known, _)| *known == root).map(|(_, level)| level.clone())
    }

    /// What is known of a level that joins, worked out once.
    pub fn level(&self, root: Root) -> Result<Rc<Level>, Declined> {
        self.existing_level(root).map(Ok).unwrap_or_else(|| {
            let level = Rc::new(Level::new(self, root)?);
            self.levels.borrow_mut().push((root, level.clone()));
            Ok(level)
        })
    }
}
