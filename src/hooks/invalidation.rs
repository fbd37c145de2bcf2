//! The server's word that a relation, or with no OID any, has changed. It comes in the middle of any catalog access.

use crate::pg::own_table;
use crate::stats::synopsis;
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, Oid};

pub fn install() {
    // SAFETY: the callback lives as long as the process.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(on_change), 0.into()) }
}

#[pg_guard]
extern "C-unwind" fn on_change(_argument: Datum, relid: Oid) {
    synopsis::invalidate(relid);
    own_table::invalidate(relid);
}
