//! The tables of a statement that a view shows only a part of, whatever the user asks.
//!
//! A plain view hides nothing: the server merges it into the query, and runs the user's conditions on any row of its
//! tables. But no condition gets past a `LIMIT`, a `DISTINCT ON`, a window, a grouping and the like. The user sees only
//! what comes out of such a fence, and so must not be told of a sample of what goes in.

use crate::pg::class::PgClass;
use crate::pg::nodes::Ptr;
use crate::pg::query::{Nesting, Query, Subquery};
use pgrx::pg_sys::{JoinType::JOIN_INNER, LOCKMODE, Oid, RELKIND_VIEW, RTEKind, RangeTblEntry, RowExclusiveLock};
use rustc_hash::FxHashSet;
use std::cell::RefCell;

#[derive(Default)]
struct Fences {
    tables: FxHashSet<Oid>,
    /// Inlining may bring in views that we have not seen.
    is_incomplete: bool,
    has_borrowed_sample: bool,
    writes_view: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    UsersOwn,
    InView,
    BehindFence,
}

thread_local!(static CURRENT: RefCell<Option<Fences>> = const { RefCell::new(None) });

fn is_fence(query: Query) -> bool {
    let clauses = [query.distinctClause, query.groupClause, query.groupingSets];
    let parts = [query.limitCount, query.limitOffset, query.havingQual, query.setOperations];
    // A condition that may hold for NULLs stays above an outer join, and never meets the rows without a partner.
    let is_outer_join = |entry: &Ptr<RangeTblEntry>| entry.rtekind == RTEKind::RTE_JOIN && entry.jointype != JOIN_INNER;
    query.hasAggs
        || query.entries().iter().any(is_outer_join)
        || query.hasWindowFuncs
        || query.hasTargetSRFs
        || clauses.iter().any(|clause| !clause.is_null())
        || parts.iter().any(|part| !part.is_null())
}

/// Its entry stays, also in the actions of its table's rules.
fn is_written_view(entry: Ptr<RangeTblEntry>) -> bool {
    entry.rtekind == RTEKind::RTE_RELATION
        && entry.relkind as u8 == RELKIND_VIEW
        && entry.rellockmode == RowExclusiveLock as LOCKMODE
}

impl Fences {
    fn add(&mut self, query: Query, position: Position) {
        // A write through a view has that view's conditions merged into its own.
        let position =
            if position == Position::UsersOwn && query.resultRelation != 0 { Position::InView } else { position };
        let position = if position == Position::InView && is_fence(query) { Position::BehindFence } else { position };
        self.is_incomplete |= query.may_inline_functions();
        self.writes_view |= query.range_table().any(is_written_view);
        if position == Position::BehindFence {
            let tables = query.entries().into_iter().filter(|entry| entry.rtekind == RTEKind::RTE_RELATION);
            self.tables.extend(tables.map(|entry| entry.relid));
        }
        for Subquery { query, nesting } in query.subqueries() {
            let below = match (position, nesting) {
                (Position::UsersOwn, Nesting::View) => Position::InView,
                (Position::InView, Nesting::Cte | Nesting::Expression) => Position::BehindFence,
                _ => position,
            };
            self.add(query, below);
        }
    }
}

/// Runs the planning of `query`, which takes its views apart.
pub fn with_fences<T>(query: Query, plan: impl FnOnce() -> T) -> T {
    let mut fences = Fences::default();
    fences.add(query, Position::UsersOwn);
    let _outer = scopeguard::guard(CURRENT.replace(Some(fences)), |outer| CURRENT.set(outer));
    plan()
}

/// Whether any of the statement's uses of a table may lie behind a fence.
pub(super) fn may_hide(table: Oid) -> bool {
    // A rewrite may have named a partition in its parent's place.
    let names = [vec![table], PgClass::of(table).map(|class| class.ancestors()).unwrap_or_default()].concat();
    let hides = |fences: &Fences| fences.is_incomplete || names.iter().any(|name| fences.tables.contains(name));
    CURRENT.with_borrow(|fences| fences.as_ref().is_none_or(hides))
}

/// Whether the conditions of a security-barrier view, which any user can make, may stand among a table's policies.
pub(super) fn may_write_view() -> bool {
    CURRENT.with_borrow(|fences| fences.as_ref().is_none_or(|it| it.writes_view))
}

/// Takes note that a table is sampled with the rights of a view's owner.
pub(super) fn note_borrowed_sample() {
    CURRENT.with_borrow_mut(|fences| {
        if let Some(fences) = fences {
            fences.has_borrowed_sample = true;
        }
    });
}

pub(super) fn has_borrowed_sample() -> bool {
    CURRENT.with_borrow(|fences| fences.as_ref().is_none_or(|it| it.has_borrowed_sample))
}
