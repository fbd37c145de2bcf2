//! What we read of postgres_fdw: a relation's options, and the conditions that it keeps on this server.

use crate::pg::nodes::items;
use crate::pg::optimizer::{Clause, Rel};
use crate::pg::{compat, foreign};
use cardinal_core::cost::NetworkCost;
use pgrx::pg_sys::{self, Oid};

/// The wrapper's defaults for `fdw_startup_cost` and `fetch_size`.
const DEFAULT_STARTUP_COST: f64 = 100.0;
const DEFAULT_FETCH_SIZE: f64 = 100.0;

/// How the wrapper's private state for a relation starts, in every supported version.
#[repr(C)]
struct StateStart {
    _pushdown_safe: bool,
    _remote_conditions: *mut pg_sys::List,
    local_conditions: *mut pg_sys::List,
}

pub fn serves(rel: Rel) -> bool {
    rel.has_handler(c"postgres_fdw_handler")
}

/// The conditions that are tested after the rows have arrived.
///
/// # Safety
/// postgres_fdw serves the relation, and has planned it.
pub unsafe fn local_conditions(rel: Rel) -> Vec<Clause> {
    // SAFETY: the state is null or the wrapper's, and the field is a list of clauses.
    unsafe {
        rel.fdw_private.cast::<StateStart>().as_ref().map_or(Vec::new(), |it| items(it.local_conditions).collect())
    }
}

#[derive(Clone, Copy)]
pub struct FdwOptions {
    startup_cost: f64,
    tuple_cost: Option<f64>,
    fetch_size: f64,
}

impl FdwOptions {
    pub fn of(server: Oid, table: Oid) -> FdwOptions {
        let number = |name| foreign::numeric_option(server, table, name);
        FdwOptions {
            startup_cost: number(c"fdw_startup_cost").unwrap_or(DEFAULT_STARTUP_COST),
            tuple_cost: number(c"fdw_tuple_cost"),
            fetch_size: number(c"fetch_size").unwrap_or(DEFAULT_FETCH_SIZE),
        }
    }

    /// What the wrapper itself charges for the network.
    pub fn wrappers_network_cost(self) -> NetworkCost {
        NetworkCost::flat(self.startup_cost, self.tuple_cost.unwrap_or(compat::FDW_TUPLE_COST))
    }

    /// Round trips and bytes.
    pub fn network_cost(self) -> NetworkCost {
        NetworkCost::new(self.startup_cost, self.tuple_cost, self.fetch_size)
    }
}
