//! The server's word that DDL is dropping, altering or labelling a table.

use crate::pg::nodes::Ptr;
use crate::stats::synopsis::{LABEL_PROVIDER, cleanup};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, ObjectAccessType, Oid};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

/// `pg_inherits`, which the server says has changed when a partition is attached.
const INHERITS_CATALOG: Oid = Oid::from_u32(2611);

static PREVIOUS: OnceLock<pg_sys::object_access_hook_type> = OnceLock::new();

pub fn install() {
    // SAFETY: hooks are set while the library loads, in the process's one thread.
    unsafe {
        PREVIOUS.get_or_init(|| pg_sys::object_access_hook);
        pg_sys::object_access_hook = Some(on_access);
    }
}

/// Makes us a label provider once a command names us. Until then, a `SECURITY LABEL` without `FOR` keeps its meaning:
/// the server allows that only while there is exactly one provider.
pub fn before_labelling(command: Ptr<pg_sys::SecLabelStmt>) {
    static IS_PROVIDER: AtomicBool = AtomicBool::new(false);
    // SAFETY: the field is null or a C string. The server copies our name, and the function lives as long as the process.
    unsafe {
        let names_us = !command.provider.is_null() && CStr::from_ptr(command.provider) == LABEL_PROVIDER;
        if names_us && !IS_PROVIDER.swap(true, Ordering::Relaxed) {
            pg_sys::register_label_provider(LABEL_PROVIDER.as_ptr(), Some(on_label));
        }
    }
}

unsafe extern "C-unwind" fn on_access(
    access: ObjectAccessType::Type,
    class: Oid,
    id: Oid,
    part: c_int,
    more: *mut c_void,
) {
    // SAFETY: the arguments are the server's. Errors jump over this frame, which holds nothing with a destructor.
    unsafe {
        if let Some(Some(previous)) = PREVIOUS.get() {
            previous(access, class, id, part, more);
        }
        if class == INHERITS_CATALOG {
            cleanup::note_possible_exclusion();
        }
        if class == pg_sys::RelationRelationId || class == INHERITS_CATALOG {
            on_relation(access, id, part);
        }
    }
}

#[pg_guard]
extern "C-unwind" fn on_relation(access: ObjectAccessType::Type, relid: Oid, attnum: c_int) {
    match (access, attnum) {
        (ObjectAccessType::OAT_DROP, 0) => cleanup::before_drop(relid),
        (ObjectAccessType::OAT_POST_ALTER | ObjectAccessType::OAT_TRUNCATE, _) | (ObjectAccessType::OAT_DROP, 1..) => {
            cleanup::note(relid)
        }
        _ => {}
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn on_label(object: *const pg_sys::ObjectAddress, label: *const c_char) {
    // SAFETY: the server passes an address, and a C string or null.
    let (object, label) = unsafe { (*object, label.as_ref().map(|label| CStr::from_ptr(label))) };
    cleanup::on_label(object, label);
}
