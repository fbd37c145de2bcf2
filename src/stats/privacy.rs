//! Who may have a query planned from a table's sample.
//!
//! A sample holds real rows, and an estimate from it can reveal them one by one. So it serves only a user who could
//! read all rows of the columns concerned anyway.

use super::fences;
use crate::pg::nodes::items;
use crate::pg::optimizer::{Rel, Root};
use pgrx::pg_sys;

/// Whether the level may lie inside a security-barrier view. A view's tables are checked as its owner, so the
/// privileges on them say nothing about the user.
pub fn is_behind_barrier(root: Root) -> bool {
    std::iter::successors(root.parent(), |level| level.parent())
        .any(|level| level.query().entries().iter().any(|entry| entry.security_barrier))
}

/// Whether a table is read with the rights of a view's owner, by a user who could not read it alone.
fn is_borrowed(root: Root, rel: Rel) -> bool {
    // SAFETY: it reads a global.
    let user = unsafe { pg_sys::GetUserId() };
    rel.rtekind == pg_sys::RTEKind::RTE_RELATION
        && ![pg_sys::Oid::INVALID, user].contains(&rel.userid)
        && !super::synopsis::is_readable_by(root.entry(root.named_table(rel)).relid, user)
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
        || std::iter::successors(Some(root), |level| level.parent()).any(|level| level.hasPseudoConstantQuals);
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
    root.depends_on_role();
    // SAFETY: a catalog look-up. A dropped column has no type, and to ask for its privileges is an error.
    let type_of = |column: i16| unsafe { pg_sys::get_atttype(root.entry(rel).relid, column) };
    if columns.iter().any(|&column| type_of(column) == pg_sys::Oid::INVALID) {
        return false;
    }
    // SAFETY: the set is built by the server's own function, and the relation is a table of this level.
    let selectable = unsafe {
        let member = |set, &column: &i16| {
            pg_sys::bms_add_member(set, i32::from(column) - pg_sys::FirstLowInvalidHeapAttributeNumber)
        };
        pg_sys::all_rows_selectable(root.raw(), rel.relid, columns.iter().fold(std::ptr::null_mut(), member))
    };
    selectable && !is_behind_barrier(root) && !is_hidden_by_view(root, rel)
}

/// Whether the user gets the same rows from a table as its owner, who drew the sample. The server behind a foreign
/// table may show other rows to each user mapping.
pub fn reaches_same_rows(root: Root, rel: Rel) -> bool {
    use pg_sys::{Datum, Oid, SysCacheIdentifier::USERMAPPINGUSERSERVER};
    if rel.fdwroutine.is_null() {
        return true;
    }
    // SAFETY: catalog look-ups. The table is locked, and a mapping that exists has a list of options.
    unsafe {
        let owner = (*pgrx::PgRelation::open(root.entry(rel).relid).rd_rel).relowner;
        let user = if rel.userid == Oid::INVALID { pg_sys::GetUserId() } else { rel.userid };
        let is_mapped = |role: Oid| {
            let unused = Datum::null();
            pg_sys::SearchSysCacheExists(USERMAPPINGUSERSERVER as i32, role.into(), rel.serverid.into(), unused, unused)
        };
        // Without that option, each user connects under their own name.
        let names_one_user = || {
            items::<pg_sys::DefElem>((*pg_sys::GetUserMapping(user, rel.serverid)).options)
                .any(|option| std::ffi::CStr::from_ptr(option.defname) == c"user")
        };
        pg_sys::has_privs_of_role(user, owner)
            || (!is_mapped(user) && !is_mapped(owner) && (!is_mapped(Oid::INVALID) || names_one_user()))
    }
}
