//! What a role may read, here and on other servers.

use super::nodes::items;
use super::optimizer::{Rel, Root};
use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};
use std::ffi::CStr;

/// Every role, in a user mapping.
pub const PUBLIC: Oid = Oid::INVALID;

pub fn is_superuser(role: Oid) -> bool {
    // SAFETY: this only reads the catalog.
    unsafe { pg_sys::superuser_arg(role) }
}

/// Whether `role` may read every row and column of a table.
pub fn may_read_table(table: Oid, role: Oid) -> bool {
    let mut missing = false;
    // SAFETY: these only read the catalog.
    unsafe {
        let verdict = pg_sys::pg_class_aclcheck_ext(table, role, pg_sys::ACL_SELECT as _, &mut missing);
        verdict == pg_sys::AclResult::ACLCHECK_OK
            && pg_sys::check_enable_rls(table, role, true) != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }
}

/// Whether the role that a table is checked as may read every row of these columns.
fn may_select_all_rows(root: Root, table: Rel, columns: &[i16]) -> bool {
    assert!(root.entry(table).rtekind == pg_sys::RTEKind::RTE_RELATION, "the relation is a table");
    // SAFETY: the set is built by the server's own function, and the relation is a table of this query block.
    unsafe {
        let mut set = std::ptr::null_mut();
        for &column in columns {
            set = pg_sys::bms_add_member(set, i32::from(column) - pg_sys::FirstLowInvalidHeapAttributeNumber);
        }
        pg_sys::all_rows_selectable(root.raw(), table.relid, set)
    }
}

/// The same, leaving row security aside. A dropped column is an error.
pub fn is_granted(root: Root, table: Rel, columns: &[i16]) -> bool {
    let entry = root.entry(root.named_table(table)).raw();
    // SAFETY: the entry is this query block's. Its policies are put back on every way out, and nothing else reads them
    // meanwhile.
    let _hidden = unsafe {
        let kept = std::ptr::replace(&raw mut (*entry).securityQuals, std::ptr::null_mut());
        scopeguard::guard(kept, move |kept| (*entry).securityQuals = kept)
    };
    may_select_all_rows(root, table, columns)
}

pub fn has_user_mapping(role: Oid, server: Oid) -> bool {
    let cache = SysCacheIdentifier::USERMAPPINGUSERSERVER as i32;
    // SAFETY: the cache's two keys are OIDs.
    unsafe { pg_sys::SearchSysCacheExists(cache, role.into(), server.into(), Datum::null(), Datum::null()) }
}

/// Of the role's own mapping, or else that for [`PUBLIC`]. It is an error if there is neither.
pub fn mapping_has_option(role: Oid, server: Oid, name: &CStr) -> bool {
    // SAFETY: a mapping that exists has a list of options, each with a name.
    unsafe {
        items::<pg_sys::DefElem>((*pg_sys::GetUserMapping(role, server)).options)
            .any(|option| CStr::from_ptr(option.defname) == name)
    }
}
