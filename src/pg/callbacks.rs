//! Puts our functions in the place of an index's or a foreign data wrapper's callbacks, and remembers the originals.
//!
//! Ours are in `hooks`, which registers them here when the library loads.

use super::optimizer::{Index, Rel};
use pgrx::pg_sys::{self, IndexPath, JoinPathExtraData, JoinType, Oid, PlannerInfo, RelOptInfo};
use std::cell::{Cell, RefCell};
use std::sync::OnceLock;

/// An access method's `amcostestimate`.
pub type IndexCostFunction = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut IndexPath,
    f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
);

/// A wrapper's `GetForeignJoinPaths`.
pub type JoinPathsFunction = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut RelOptInfo,
    *mut RelOptInfo,
    *mut RelOptInfo,
    JoinType::Type,
    *mut JoinPathExtraData,
);

pub struct Callbacks {
    pub index_cost: IndexCostFunction,
    pub foreign_upper_paths: pg_sys::GetForeignUpperPaths_function,
}

static OURS: OnceLock<Callbacks> = OnceLock::new();

thread_local! {
    /// Each access method's own function. They are few, and stay for the life of the process.
    static INDEX_COSTS: RefCell<Vec<(Oid, IndexCostFunction)>> = const { RefCell::new(Vec::new()) };
    static UPPER_PATHS: Cell<pg_sys::GetForeignUpperPaths_function> = const { Cell::new(None) };
}

pub fn install(ours: Callbacks) {
    OURS.get_or_init(|| ours);
}

fn ours() -> &'static Callbacks {
    OURS.get().expect("the callbacks are installed when the library loads")
}

pub fn original_index_cost(index: Index) -> Option<IndexCostFunction> {
    INDEX_COSTS.with_borrow(|all| all.iter().find(|(method, _)| *method == index.relam).map(|(_, function)| *function))
}

/// False if the index has no cost function, or another extension has put in its own.
pub fn intercept_index_cost(index: Index) -> bool {
    // SAFETY: the field holds a function of this signature, whatever type the headers give it.
    let field = unsafe { (&raw mut (*index.raw()).amcostestimate).cast::<Option<IndexCostFunction>>() };
    // SAFETY: as above.
    let Some(function) = (unsafe { field.read() }) else { return false };
    match original_index_cost(index) {
        Some(original) if !std::ptr::fn_addr_eq(original, function) => return false,
        Some(_) => {}
        None => INDEX_COSTS.with_borrow_mut(|all| all.push((index.relam, function))),
    }
    // SAFETY: as above.
    unsafe { field.write(Some(ours().index_cost)) };
    true
}

pub fn original_upper_paths() -> pg_sys::GetForeignUpperPaths_function {
    UPPER_PATHS.get()
}

/// Stands in for the upper paths of a foreign table's wrapper, and takes away its callback for joins, which it returns.
///
/// # Safety
/// It is called once for a table, and only for one wrapper's tables, because only one original is remembered.
pub unsafe fn intercept_wrapper(table: Rel) -> Option<JoinPathsFunction> {
    // SAFETY: the planner gives each table its own copy of the callbacks, which its joins then share.
    let routine = unsafe { &mut *table.wrapper()?.raw() };
    UPPER_PATHS.set(std::mem::replace(&mut routine.GetForeignUpperPaths, ours().foreign_upper_paths));
    routine.GetForeignJoinPaths.take()
}
