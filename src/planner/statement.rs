//! The state of the statement being planned, and the reasons for leaving one to the server.

use super::level::Level;
use super::trace::{self, Record};
use super::{build, index_paths, key_lookup};
use crate::hints::{self, Hinted};
use crate::pg::errors::{self, Caught};
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::Root;
use crate::{sampling, settings, synopsis};
use pgrx::pg_sys::{self, Query};
use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::fmt;
use std::rc::Rc;

/// The most relations that one query level may join. The core's sets hold a few more.
pub const MAX_TABLES: usize = 250;

/// Why a statement, or a part of it, was left to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Declined {
    NoTable,
    Disabled,
    NotInstalled,
    KeyLookup,
    HintPlan,
    TooManyTables,
    ParallelOperation,
    InsideSampling,
    NoLegalOrder,
    Fault,
}

impl fmt::Display for Declined {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Declined::NoTable => "the statement reads no table",
            Declined::Disabled => "cardinal.enabled is off",
            Declined::NotInstalled => "the extension is not installed in this database",
            Declined::KeyLookup => "a look-up by primary key needs no estimate",
            Declined::HintPlan => "the statement has hints, and pg_hint_plan is loaded",
            Declined::TooManyTables => return write!(out, "the query joins more than {MAX_TABLES} tables"),
            Declined::ParallelOperation => "the statement was planned during a parallel operation",
            Declined::InsideSampling => "the statement belongs to a function that was run on a sample",
            Declined::NoLegalOrder => "the join search found no order that the server accepts",
            Declined::Fault => "an internal error, which is in the server's log",
        })
    }
}

pub struct Statement {
    /// The server's state for this statement. Other planning can go on inside it, such as for a new index.
    global: Cell<*mut pg_sys::PlannerGlobal>,
    levels: RefCell<Vec<(Root, Rc<Level>)>>,
    pub index_paths: RefCell<index_paths::Watched>,
    pub harvest: RefCell<Option<build::Harvest>>,
    pub record: RefCell<Record>,
    pub hints: Hinted,
    /// False if a hint has switched us off.
    enabled: bool,
}

/// `from_collapse_limit` and `join_collapse_limit`.
#[derive(Clone, Copy, PartialEq)]
struct Limits(i32, i32);

impl Limits {
    fn get() -> Limits {
        // SAFETY: settings, read on the server's only thread.
        unsafe { Limits(pg_sys::from_collapse_limit, pg_sys::join_collapse_limit) }
    }

    fn set(self) {
        // SAFETY: as above. `end` puts back what `begin` found.
        unsafe { (pg_sys::from_collapse_limit, pg_sys::join_collapse_limit) = (self.0, self.1) }
    }

    /// Without limits, except that 1 is the user's way to pin the written order.
    fn lifted(self) -> Limits {
        let lift = |limit: i32| if limit == 1 { 1 } else { limit.max(MAX_TABLES as i32) };
        Limits(lift(self.0), lift(self.1))
    }
}

struct Frame {
    /// `None` for a statement that the server plans alone.
    statement: Option<Rc<Statement>>,
    found: Limits,
    /// What the user has set; `found` may be an outer statement's lifted ones.
    users: Limits,
}

thread_local! {
    static FRAMES: RefCell<Vec<Frame>> = const { RefCell::new(Vec::new()) };
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

/// The relations in a query's largest join, at most, once views and subqueries are merged into it.
fn count_tables(query: Ptr<Query>) -> usize {
    // SAFETY: it raises an error rather than let the recursion overflow the stack.
    unsafe { pg_sys::check_stack_depth() };
    let count = |entry: Ptr<pg_sys::RangeTblEntry>| match (entry.rtekind, entry.subquery()) {
        (pg_sys::RTEKind::RTE_SUBQUERY, Some(subquery)) => count_tables(subquery).max(1),
        (pg_sys::RTEKind::RTE_JOIN, _) => 0,
        // A view leaves entries for its own name behind, which nothing reads.
        _ => usize::from(entry.relkind as u8 != pg_sys::RELKIND_VIEW),
    };
    let counts = query.entries().into_iter().map(count);
    if query.setOperations.is_null() { counts.sum() } else { counts.max().unwrap_or(0) }
}

/// The statement's hints, if we plan it.
pub fn admit(query: Ptr<Query>, text: Option<&CStr>) -> Result<Hinted, Declined> {
    let unless = |fine: bool, reason: Declined| if fine { Ok(()) } else { Err(reason) };
    unless(key_lookup::reads_tables(query), Declined::NoTable)?;
    unless(settings::ENABLED.get(), Declined::Disabled)?;
    unless(synopsis::installed(), Declined::NotInstalled)?;
    let hints = hints::of_statement(query, text);
    unless(hints.is_empty() || !hints::is_left_to_pg_hint_plan(), Declined::HintPlan)?;
    unless(trace::is_capturing() || !hints.is_empty() || !key_lookup::is_key_lookup(query), Declined::KeyLookup)?;
    unless(errors::can_roll_back(), Declined::ParallelOperation)?;
    unless(!sampling::is_evaluating(), Declined::InsideSampling)?;
    unless(count_tables(query) <= MAX_TABLES, Declined::TooManyTables)?;
    Ok(hints)
}

#[inline]
pub fn is_planning() -> bool {
    DEPTH.get() > 0
}

pub fn begin(statement: Option<Statement>) {
    FRAMES.with_borrow_mut(|frames| {
        let found = Limits::get();
        let users = frames.last().map(|frame| frame.users).filter(|users| users.lifted() == found).unwrap_or(found);
        let is_ours = statement.as_ref().is_some_and(|statement| statement.enabled)
            && settings::JOIN_SEARCH.get() != settings::JoinSearch::Postgres;
        if is_ours { users.lifted() } else { users }.set();
        frames.push(Frame { statement: statement.map(Rc::new), found, users });
        DEPTH.set(frames.len());
    });
}

pub fn end(planned: bool) {
    let Some(frame) = FRAMES.with_borrow_mut(Vec::pop) else { return };
    DEPTH.set(DEPTH.get() - 1);
    frame.found.set();
    if let Some(statement) = frame.statement.filter(|_| planned) {
        let (mut record, hints) = (statement.record.take(), statement.hints.report());
        record.declined = record.declined.or((!statement.enabled).then_some(Declined::Disabled));
        if let Some(trace) = &mut record.trace {
            trace.hints = hints;
        }
        trace::publish(record, !is_planning());
    }
}

pub fn note_declined(reason: Declined, fault: Option<Caught>) {
    if let Some(fault) = fault {
        pgrx::log!("pg_cardinal left a statement to PostgreSQL after an internal error: {}", fault.message());
    }
    trace::publish(Record { declined: Some(reason), ..Record::default() }, !is_planning());
}

/// The statement that a query level belongs to, if we plan it.
pub fn current(root: Root) -> Option<Rc<Statement>> {
    let statement =
        FRAMES.with_borrow(|frames| frames.last()?.statement.clone()).filter(|statement| statement.enabled)?;
    if statement.global.get().is_null() {
        statement.global.set(root.glob);
    }
    (statement.global.get() == root.glob).then_some(statement)
}

impl Statement {
    pub fn new(hints: Hinted) -> Statement {
        Statement {
            hints,
            enabled: settings::ENABLED.get(),
            global: Cell::default(),
            levels: RefCell::default(),
            index_paths: RefCell::default(),
            harvest: RefCell::default(),
            record: RefCell::new(Record::start()),
        }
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
