//! Adds a line to what `EXPLAIN` has printed.

use super::nodes::{Ptr, items};
use super::{encoding, errors};
use pgrx::pg_sys;
use std::ffi::CStr;

/// The server reads the options in order, so the last format holds.
fn is_text(explain: Ptr<pg_sys::ExplainStmt>) -> bool {
    // SAFETY: the field is a list of options with names, and the server has accepted the format's value as a string.
    unsafe {
        let formats = items::<pg_sys::DefElem>(explain.options).filter(|it| CStr::from_ptr(it.defname) == c"format");
        formats.last().is_none_or(|format| CStr::from_ptr(pg_sys::defGetString(format.raw())) == c"text")
    }
}

/// A plan in another format is one document, and a function's `EXPLAIN` cannot be added to. Those get a notice.
pub fn add_line(explain: Ptr<pg_sys::ExplainStmt>, receiver: Ptr<pg_sys::DestReceiver>, line: &str) {
    if receiver.mydest != pg_sys::CommandDest::DestTuplestore || !is_text(explain) {
        return errors::notice(line.as_bytes());
    }
    // SAFETY: the steps by which the command has sent its own lines. This kind of receiver can be started again.
    unsafe {
        let columns = pg_sys::ExplainResultDesc(explain.raw());
        let output = pg_sys::begin_tup_output_tupdesc(receiver.raw(), columns, &raw const pg_sys::TTSOpsVirtual);
        pg_sys::do_text_output_multiline(output, encoding::terminated(line.as_bytes()).as_ptr());
        pg_sys::end_tup_output(output);
    }
}
