//! What the catalog says of foreign tables.

use super::nodes::items;
use super::optimizer::Rel;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

impl Rel {
    /// Whether it is a foreign relation whose wrapper's handler is a function of this name.
    pub fn has_handler(self, name: &CStr) -> bool {
        if self.wrapper().is_none() {
            return false;
        }
        // SAFETY: catalog look-ups. A relation with a wrapper has a server, and that wrapper has a handler.
        unsafe {
            let wrapper = pg_sys::GetForeignDataWrapper((*pg_sys::GetForeignServer(self.serverid)).fdwid);
            CStr::from_ptr(pg_sys::get_func_name((*wrapper).fdwhandler)) == name
        }
    }
}

/// An option of a foreign table, or else of its server.
pub fn numeric_option(server: Oid, table: Oid, name: &CStr) -> Option<f64> {
    // SAFETY: catalog look-ups, which raise an error if either is missing. Options are lists of DefElem.
    unsafe {
        let lists = [(*pg_sys::GetForeignTable(table)).options, (*pg_sys::GetForeignServer(server)).options];
        let mut options = lists.into_iter().flat_map(|list| items::<pg_sys::DefElem>(list));
        let text = pg_sys::defGetString(options.find(|option| CStr::from_ptr(option.defname) == name)?.raw());
        let mut value = 0.0;
        pg_sys::parse_real(text, &mut value, 0, std::ptr::null_mut()).then_some(value)
    }
}
