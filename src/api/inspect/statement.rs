//! A user's query, checked to be one statement that has a plan, and explained by either planner.

use crate::pg::encoding::terminated;
use crate::pg::nodes::{Node, Ptr, items};
use crate::pg::spi::{self, Parameter};
use crate::trace::explained;
use cardinal_report::plan::Plan;
use pgrx::PgSqlErrorCode::{self, *};
use pgrx::pg_sys::panic::ErrorReport;
use pgrx::pg_sys::{self, NodeTag};

#[derive(Clone, Copy, PartialEq)]
pub enum Planner {
    Stock,
    /// With the session's settings, even where `cardinal.enabled` is off.
    Ours,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Plans without notices, which another run has given or will give.
    Quiet,
    Plan,
    Run,
}

pub struct Statement<'a>(&'a [u8]);

impl<'a> Statement<'a> {
    pub fn check(query: &'a [u8]) -> Statement<'a> {
        const HINT: &str = "Pass one SELECT, INSERT, UPDATE, DELETE or MERGE.";
        // SAFETY: the parser returns a list of raw statements in the current memory context, or raises an error.
        let statements: Vec<_> =
            unsafe { items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(terminated(query).as_ptr())) }.collect();
        match statements[..] {
            [] => refuse(ERRCODE_INVALID_PARAMETER_VALUE, "cannot compare plans for an empty query", HINT),
            // SAFETY: a raw statement holds a node.
            [only] if unsafe { Node::new(only.stmt) }.is_some_and(has_a_plan) => {}
            [_] => refuse(ERRCODE_FEATURE_NOT_SUPPORTED, "cannot compare plans for a utility statement", HINT),
            _ => refuse(ERRCODE_INVALID_PARAMETER_VALUE, "cannot compare plans for several statements", HINT),
        }
        let start = query.iter().take_while(|&&byte| byte == b';' || byte.is_ascii_whitespace()).count();
        Statement(&query[start..])
    }

    pub fn explain(&self, planner: Planner, mode: Mode, parameters: &[Parameter]) -> Plan {
        let command = format!("EXPLAIN (FORMAT JSON, SUMMARY, ANALYZE {}) ", mode == Mode::Run);
        let sql = terminated(&[command.as_bytes(), self.0].concat());
        let mut settings = vec![(c"cardinal.enabled", if planner == Planner::Ours { c"on" } else { c"off" })];
        settings.extend((mode == Mode::Quiet).then_some((c"client_min_messages", c"error")));
        let run = || spi::rolled_back(&settings, || spi::rows::<1>(&sql, parameters));
        let json = explained::silently(run).concat().concat();
        Plan::from_json(&json).unwrap_or_else(|cause| {
            refuse(ERRCODE_PROGRAM_LIMIT_EXCEEDED, &format!("cannot read the plan: {cause}"), "Use EXPLAIN instead.")
        })
    }
}

fn has_a_plan(statement: Node) -> bool {
    use NodeTag::*;
    match statement.downcast::<pg_sys::SelectStmt>() {
        // SELECT INTO creates a table. In a set operation the leftmost SELECT carries the INTO.
        // SAFETY: `larg` is null or a SELECT of the same parse tree.
        Some(select) => std::iter::successors(Some(select), |select| unsafe { Ptr::new(select.larg) })
            .all(|select| select.intoClause.is_null()),
        None => matches!(statement.type_, T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt),
    }
}

pub fn refuse(code: PgSqlErrorCode, message: &str, hint: &str) -> ! {
    ErrorReport::new(code, message.to_owned(), "cardinal").set_hint(hint).report(pgrx::PgLogLevel::ERROR);
    unreachable!("an error does not return")
}
