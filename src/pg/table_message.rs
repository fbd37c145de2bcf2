//! Messages that name a table. The name stays in the database's encoding, which need not be UTF-8.

use super::errors::unguarded::{errcode, errdetail, errfinish, errhint, errmsg, errstart};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid, ffi::pg_guard_ffi_boundary};
use std::ffi::{CStr, CString, c_int};

pub struct TableMessage<'a> {
    pub code: PgSqlErrorCode,
    /// Has one `%s`, for the table's name.
    pub message: &'static CStr,
    pub detail: &'a str,
    pub hint: &'static CStr,
}

impl TableMessage<'_> {
    pub fn warn(&self, relid: Oid) {
        self.send(pg_sys::WARNING as c_int, relid);
    }

    pub fn fail(&self, relid: Oid) -> ! {
        self.send(pg_sys::PGERROR as c_int, relid);
        unreachable!("an error does not return")
    }

    fn send(&self, level: c_int, relid: Oid) {
        // SAFETY: each format has one `%s` and gets one C string. The guard turns an error into a panic, and the
        // closure holds nothing with a destructor.
        unsafe {
            let utf8 = pg_sys::GetDatabaseEncoding() == pg_sys::pg_enc::PG_UTF8 as c_int;
            let detail = self.detail.replace(|letter: char| !utf8 && !letter.is_ascii(), "?");
            let detail = CString::new(detail).unwrap_or_default();
            let number = CString::new(relid.to_u32().to_string()).unwrap_or_default();
            let name = pg_sys::get_rel_name(relid).cast_const();
            let name = if name.is_null() { number.as_ptr() } else { name };
            pg_guard_ffi_boundary(|| {
                if errstart(level, std::ptr::null()) {
                    errcode(self.code as c_int);
                    errmsg(self.message.as_ptr(), name);
                    if !detail.is_empty() {
                        errdetail(c"%s".as_ptr(), detail.as_ptr());
                    }
                    if !self.hint.is_empty() {
                        errhint(c"%s".as_ptr(), self.hint.as_ptr());
                    }
                    errfinish(c"table_message.rs".as_ptr(), line!() as c_int, c"send".as_ptr());
                }
            });
        }
    }
}
