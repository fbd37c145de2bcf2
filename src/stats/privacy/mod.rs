//! Who may have a query planned from a table's sample.
//!
//! A sample holds real rows, and an estimate from it can reveal them one by one. So it serves only a user who could
//! read those rows anyway: all of them, or those that pass a policy which is run on the sample first.

mod fences;

pub use fences::with_fences;

use crate::pg::class::PgClass;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Rel, Root};
use crate::pg::{lookup, privileges};
use pgrx::pg_sys::{self, Oid};

/// Whether the query block may lie inside a security-barrier view. A view's tables are checked as its owner, so the
/// privileges on them say nothing about the user.
pub fn is_behind_barrier(root: Root) -> bool {
    std::iter::successors(root.parent(), |block| block.parent())
        .any(|block| block.query().entries().iter().any(|entry| entry.security_barrier))
}

/// Whether a table is read with the rights of a view's owner, by a user who could not read it alone.
fn is_borrowed(root: Root, rel: Rel) -> bool {
    rel.rtekind == pg_sys::RTEKind::RTE_RELATION
        && !lookup::is_current_user(rel.userid)
        && !may_read_alone(root.entry(root.named_table(rel)).relid, lookup::current_user())
}

fn may_read_alone(table: Oid, user: Oid) -> bool {
    PgClass::of(table).is_some() && privileges::may_read_table(table, user)
}

/// Whether a relation is a borrowed table, or may take its rows from the sample of one.
pub fn may_hide_columns(root: Root, rel: Rel) -> bool {
    is_borrowed(root, rel) || (rel.rtekind != pg_sys::RTEKind::RTE_RELATION && fences::has_borrowed_sample())
}

/// Whether a table is borrowed, and some condition may drop rows of it. The server gives a function above such a view no
/// value of those rows' arrays, since it keeps no statistics of a call's results.
pub fn may_be_narrowed_by_view(root: Root, rel: Rel) -> bool {
    is_borrowed(root, rel) && (!rel.baserestrictinfo.is_null() || !rel.joininfo.is_null() || rel.has_eclass_joins)
}

/// Whether a view keeps some of a table's rows from the user's conditions: by a fence, by a condition that reads no
/// column and so is tested before any row is read, or by one that another server tests.
fn is_hidden_by_view(root: Root, rel: Rel) -> bool {
    let is_gated =
        || std::iter::successors(Some(root), |block| block.parent()).any(|block| block.hasPseudoConstantQuals);
    if !is_borrowed(root, rel) {
        return false;
    }
    let is_foreign = || root.leaves(rel).iter().any(|leaf| !leaf.fdwroutine.is_null());
    let is_hidden = fences::may_hide(root.entry(root.named_table(rel)).relid) || is_gated() || is_foreign();
    if !is_hidden {
        fences::note_borrowed_sample();
    }
    is_hidden
}

/// Whether the user may read every row of these columns of a table.
pub fn may_read(root: Root, rel: Rel, columns: &[i16]) -> bool {
    root.entry(root.named_table(rel)).securityQuals.is_null()
        && is_granted(root, rel, columns)
        && !is_behind_barrier(root)
        && !is_hidden_by_view(root, rel)
}

/// Whether the user has the privilege on these columns, whatever rows they may see.
pub fn is_granted(root: Root, rel: Rel, columns: &[i16]) -> bool {
    root.depends_on_role();
    // A dropped column has no type, and to ask for its privileges is an error.
    let exists = |&column: &i16| lookup::get_atttype(root.entry(rel).relid, column) != Oid::INVALID;
    columns.iter().all(exists) && privileges::is_granted(root, rel, columns)
}

/// The conditions that decide which rows of a table the user sees.
pub struct Policy {
    pub row_security: Vec<Node>,
    /// All the filters inside a security-barrier view: its own cannot be told from those that were pushed into it.
    pub barrier: Option<Vec<Node>>,
}

impl Policy {
    /// `None` if more than conditions on the table's own rows keeps some of them from the user.
    pub fn of(root: Root, rel: Rel) -> Option<Policy> {
        let is_behind_barrier = is_behind_barrier(root);
        let is_whole_view = || {
            root.base_rels() == [root.named_table(rel)]
                && !root.hasPseudoConstantQuals
                && !root.parent().is_some_and(self::is_behind_barrier)
        };
        if (is_behind_barrier && !is_whole_view()) || is_hidden_by_view(root, rel) {
            return None;
        }
        let row_security = root.policy_of(rel).unwrap_or_default();
        if !row_security.is_empty() && fences::may_write_view() {
            return None;
        }
        let filters = rel.filters().into_iter().map(|filter| filter.expression());
        let others = filters.filter(|filter| !row_security.iter().any(|condition| condition.equals(*filter)));
        Some(Policy { barrier: is_behind_barrier.then(|| others.collect()), row_security })
    }

    pub fn hides_nothing(&self) -> bool {
        self.row_security.is_empty() && self.barrier.is_none()
    }
}

/// Whether the user gets the same rows from a table as its owner, who drew the sample. The server behind a foreign
/// table may show other rows to each user mapping.
pub fn reaches_same_rows(root: Root, rel: Rel) -> bool {
    if rel.fdwroutine.is_null() {
        return true;
    }
    let Some(owner) = PgClass::of(root.entry(rel).relid).map(|table| table.relowner) else { return false };
    let user = if rel.userid == Oid::INVALID { lookup::current_user() } else { rel.userid };
    if lookup::has_privs_of_role(user, owner) {
        return true;
    }
    let is_mapped = |role| privileges::has_user_mapping(role, rel.serverid);
    if is_mapped(user) || is_mapped(owner) {
        return false;
    }
    // Unless the mapping for PUBLIC names one remote user, each connects under their own name.
    !is_mapped(privileges::PUBLIC) || privileges::mapping_has_option(user, rel.serverid, c"user")
}
