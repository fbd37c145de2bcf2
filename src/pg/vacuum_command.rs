//! What a VACUUM or an ANALYZE asked for.

use super::class::PgClass;
use super::nodes::{Ptr, items};
use super::{compat, inheritance};
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

#[derive(Clone, Copy)]
pub struct VacuumCommand(pub Ptr<pg_sys::VacuumStmt>);

impl VacuumCommand {
    pub fn analyzes(self) -> bool {
        !self.0.is_vacuumcmd || self.option(c"analyze")
    }

    pub fn skips_locked(self) -> bool {
        self.option(c"skip_locked")
    }

    fn option(self, name: &CStr) -> bool {
        // SAFETY: the options are DefElems. A value that is not Boolean is an error.
        unsafe {
            let named = items::<pg_sys::DefElem>(self.0.options).filter(|it| CStr::from_ptr(it.defname) == name);
            named.last().is_some_and(|option| pg_sys::defGetBoolean(option.raw()))
        }
    }

    /// The tables that it names, and those below them that it goes on to, unlocked. `None` if it is about all.
    pub fn tables(self) -> Option<Vec<Oid>> {
        if self.0.rels.is_null() {
            return None;
        }
        let mut tables = Vec::new();
        // SAFETY: the list is of VacuumRelations, each with a name or an OID.
        unsafe {
            for target in items::<pg_sys::VacuumRelation>(self.0.rels) {
                let Some(name) = target.relation.as_ref() else {
                    tables.push(target.oid);
                    continue;
                };
                let (lock, flags) = (pg_sys::NoLock as _, pg_sys::RVROption::RVR_MISSING_OK);
                let relid = pg_sys::RangeVarGetRelidExtended(name, lock, flags, None, std::ptr::null_mut());
                let is_partitioned = PgClass::of(relid).is_some_and(|class| class.is_partitioned());
                let recurses = if compat::ANALYZE_RECURSES { name.inh } else { is_partitioned };
                tables.extend(if recurses { inheritance::with_descendants(relid) } else { vec![relid] });
            }
        }
        Some(tables)
    }
}
