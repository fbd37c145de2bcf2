//! Steers the server to one join operator, by changing the variables behind its settings for the length of one join.

use cardinal_core::search::Method;
use pgrx::pg_sys;
use std::cell::Cell;

/// Low enough to outweigh whatever else the server charges for a cache.
const NEGATIVE_TUPLE_COST: f64 = -1e5;

/// The settings that decide which join paths the server makes.
#[derive(Clone, Copy)]
pub struct Switches {
    nested_loop: bool,
    hash: bool,
    merge: bool,
    materialize: bool,
    memoize: bool,
    /// A cache handles one more row than a plain loop does, so at a negative cost it wins whatever its hit rate.
    cpu_tuple_cost: Option<f64>,
}

thread_local! {
    /// The user's settings, while ours are in force.
    static USERS: Cell<Option<Switches>> = const { Cell::new(None) };
}

/// Puts back the settings that it found when dropped.
pub struct Switched {
    found: Switches,
    users: Option<Switches>,
}

impl Drop for Switched {
    fn drop(&mut self) {
        self.found.set();
        USERS.set(self.users);
    }
}

impl Switches {
    const NESTED_LOOPS: Switches = Switches {
        nested_loop: true,
        hash: false,
        merge: false,
        materialize: false,
        memoize: false,
        cpu_tuple_cost: None,
    };

    /// Returns the settings as they were.
    fn set(self) -> Switches {
        use std::ptr::replace;
        // SAFETY: settings, changed on the server's only thread, under a `Switched`.
        unsafe {
            Switches {
                nested_loop: replace(&raw mut pg_sys::enable_nestloop, self.nested_loop),
                hash: replace(&raw mut pg_sys::enable_hashjoin, self.hash),
                merge: replace(&raw mut pg_sys::enable_mergejoin, self.merge),
                materialize: replace(&raw mut pg_sys::enable_material, self.materialize),
                memoize: replace(&raw mut pg_sys::enable_memoize, self.memoize),
                cpu_tuple_cost: self.cpu_tuple_cost.map(|value| replace(&raw mut pg_sys::cpu_tuple_cost, value)),
            }
        }
    }

    fn switch(self) -> Switched {
        let found = self.set();
        Switched { found, users: USERS.replace(USERS.get().or(Some(found))) }
    }

    /// Brings back the user's settings, if ours are in force. Estimating a join can run a function, which may plan
    /// statements of its own and keep their plans.
    pub fn suspend() -> Option<Switched> {
        USERS.take().map(|users| Switched { found: users.set(), users: Some(users) })
    }

    /// Spares the server all but its simplest paths for the rest of the join that it is making under a `Switched`.
    pub fn wind_down() {
        Switches::NESTED_LOOPS.set();
    }

    pub fn only_nested_loops() -> Switched {
        Switches::NESTED_LOOPS.switch()
    }

    pub fn only(method: Method, materialize: bool) -> Switched {
        let none = Switches { nested_loop: false, ..Switches::NESTED_LOOPS };
        Switches::switch(match method {
            Method::NestedLoop | Method::Materialize => Switches::NESTED_LOOPS,
            Method::Memoize(_) => {
                Switches { memoize: true, cpu_tuple_cost: Some(NEGATIVE_TUPLE_COST), ..Switches::NESTED_LOOPS }
            }
            Method::Hash { .. } => Switches { hash: true, ..none },
            Method::Merge { .. } => Switches { merge: true, materialize, ..none },
        })
    }
}
