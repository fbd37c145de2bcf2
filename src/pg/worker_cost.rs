//! Multiplies `parallel_setup_cost` while a statement is planned. The server costs the Gathers above the joins by it.

use pgrx::pg_sys;
use std::cell::Cell;

#[derive(Clone, Copy)]
struct Scaled {
    users: f64,
    applied: f64,
}

thread_local!(static CURRENT: Cell<Option<Scaled>> = const { Cell::new(None) });

fn get() -> f64 {
    // SAFETY: the variable behind a setting, on the server's only thread.
    unsafe { pg_sys::parallel_setup_cost }
}

fn set(cost: f64) {
    // SAFETY: as above.
    unsafe { pg_sys::parallel_setup_cost = cost }
}

/// Makes it `factor` times the user's value until the result is dropped. A function that sets it meanwhile has its way.
pub fn scale(factor: f64) -> impl Drop {
    let (found, outer) = (get(), CURRENT.get());
    let users = outer.filter(|outer| outer.applied == found).map_or(found, |outer| outer.users);
    let applied = users * factor;
    set(applied);
    CURRENT.set(Some(Scaled { users, applied }));
    scopeguard::guard((), move |()| {
        if get() == applied {
            set(found);
        }
        CURRENT.set(outer);
    })
}
