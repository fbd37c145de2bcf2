//! The executor's way into our nodes.

use super::adaptive_join::AdaptiveJoin;
use super::input::{Input, Slot, unguarded};
use super::ordered_merge::OrderedMerge;
use super::plan::{Methods, Operator};
use super::skip_scan::SkipScan;
use crate::pg::errors::guarded;
use crate::pg::nodes::{Ptr, items};
use crate::pg::plans::Plan;
use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, CustomScanState, ScanState, TupleTableSlot};
use std::ffi::{CStr, c_int};
use std::ptr::null;

pub(super) trait Node {
    /// The row lasts until the next call.
    fn next(&mut self) -> Option<Slot>;

    /// Has the next call start again. Its inputs have been told which parameters have changed.
    fn rescan(&mut self);

    /// Closes what it has opened, apart from its inputs.
    fn end(&mut self) {}

    fn explain(&self, _output: Explanation) {}
}

#[repr(C)]
struct State {
    scan: CustomScanState,
    /// Null in the input of a join that has yet to be fed.
    node: *mut Box<dyn Node>,
    flags: c_int,
}

/// The executor's side of one of our nodes.
#[derive(Clone, Copy)]
pub(super) struct Host(Ptr<State>);

impl Host {
    /// The node, if it is one of ours.
    pub fn of(input: Input) -> Option<Host> {
        // SAFETY: the state of one of our plans was made by `create`.
        input.plan().is_ours().then(|| Host(unsafe { Ptr::of(input.raw().cast()) }))
    }

    pub fn executor(self) -> Ptr<pg_sys::EState> {
        // SAFETY: the server has set it before the node begins.
        unsafe { Ptr::of(self.0.scan.ss.ps.state) }
    }

    fn plan(self) -> Ptr<pg_sys::CustomScan> {
        // SAFETY: as above.
        unsafe { Ptr::of(self.0.scan.ss.ps.plan.cast()) }
    }

    fn plan_as_node(self) -> Plan {
        // SAFETY: as above.
        unsafe { Ptr::of(self.0.scan.ss.ps.plan) }
    }

    pub fn operator(self) -> Operator {
        Operator::of(self.plan()).0
    }

    /// Whether `EXPLAIN` will look at it.
    pub fn is_explained(self) -> bool {
        self.only_explains() || self.executor().es_instrument != 0
    }

    /// Its inputs have then opened no index.
    pub fn only_explains(self) -> bool {
        self.0.flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int != 0
    }

    pub fn input_count(self) -> usize {
        self.plan_as_node().inputs().len()
    }

    pub fn input_plan(self, at: usize) -> Plan {
        self.plan_as_node().inputs()[at]
    }

    /// It is ended with this node.
    pub fn start_input(self, at: usize) -> Input {
        let plan = self.input_plan(at);
        // SAFETY: inputs only run forward, and are started in the query's memory.
        unsafe {
            let flags = self.0.flags & !((pg_sys::EXEC_FLAG_BACKWARD | pg_sys::EXEC_FLAG_MARK) as c_int);
            let caller = std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, self.executor().es_query_cxt);
            let input = unguarded::ExecInitNode(plan.raw(), self.executor().raw(), flags);
            (*self.0.raw()).scan.custom_ps = pg_sys::lappend(self.0.scan.custom_ps, input.cast());
            pg_sys::CurrentMemoryContext = caller;
            Input::of(input)
        }
    }

    fn inputs(self) -> impl Iterator<Item = Input> {
        // SAFETY: the field is a list of started nodes.
        unsafe { items::<pg_sys::PlanState>(self.0.scan.custom_ps).map(|input| Input::of(input.raw())) }
    }

    /// Runs `work`, which must run no input, in memory that is freed before the node's next row.
    pub fn in_row_memory<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the server gives every such node a context for expressions.
        unsafe {
            PgMemoryContexts::For((*self.0.scan.ss.ps.ps_ExprContext).ecxt_per_tuple_memory).switch_to(|_| work())
        }
    }

    pub fn install(self, node: Box<dyn Node>) {
        let node = PgMemoryContexts::For(self.executor().es_query_cxt).leak_and_drop_on_delete(node);
        // SAFETY: the node lives as long as the state.
        unsafe { (*self.0.raw()).node = node };
    }
}

/// Where `EXPLAIN` is written.
#[derive(Clone, Copy)]
pub(super) struct Explanation(Ptr<pg_sys::ExplainState>);

impl Explanation {
    pub fn has_run(self) -> bool {
        self.0.analyze
    }

    pub fn shows_costs(self) -> bool {
        self.0.costs
    }

    pub fn number(self, label: &CStr, value: u64) {
        // SAFETY: it takes C strings, and no unit.
        unsafe { pg_sys::ExplainPropertyInteger(label.as_ptr(), null(), value as i64, self.0.raw()) }
    }

    pub fn text(self, label: &CStr, value: &CStr) {
        // SAFETY: it takes C strings.
        unsafe { pg_sys::ExplainPropertyText(label.as_ptr(), value.as_ptr(), self.0.raw()) }
    }
}

static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: c"Cardinal".as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(execute),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: None,
    InitializeDSMCustomScan: None,
    ReInitializeDSMCustomScan: None,
    InitializeWorkerCustomScan: None,
    ShutdownCustomScan: None,
    ExplainCustomScan: Some(explain),
});

pub(super) unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: zeroes are a valid state, and the server fills in the rest.
    unsafe {
        guarded(|| {
            let state = pg_sys::palloc0(size_of::<State>()).cast::<State>();
            (*state).scan.ss.ps.type_ = pg_sys::NodeTag::T_CustomScanState;
            (*state).scan.methods = &METHODS.0;
            state.cast()
        })
    }
}

unsafe extern "C-unwind" fn begin(state: *mut CustomScanState, _executor: *mut pg_sys::EState, flags: c_int) {
    // SAFETY: the state was made by `create`. Each node starts its inputs before it holds anything with a destructor.
    unsafe {
        guarded(|| {
            (*state.cast::<State>()).flags = flags;
            let host = Host(Ptr::of(state.cast()));
            match host.operator() {
                Operator::SkipScan(skipping) => host.install(Box::new(SkipScan::new(host, skipping))),
                Operator::OrderedMerge { columns } => {
                    let first = host.start_input(0);
                    let join = (columns == 0).then(|| host.start_input(1));
                    host.install(Box::new(OrderedMerge::new(host, first, join, columns, Operator::of(host.plan()).1)));
                }
                Operator::AdaptiveJoin { threshold } => host.install(Box::new(AdaptiveJoin::new(host, threshold))),
                Operator::FedRows => {}
            }
        })
    }
}

/// # Safety
/// The state was made by `create`, and its node is not at work. The executor enters no node from inside itself.
unsafe fn with_node<T>(state: *mut CustomScanState, work: impl FnOnce(&mut dyn Node) -> T) -> Option<T> {
    // SAFETY: the caller's promise.
    unsafe { guarded(|| (*state.cast::<State>()).node.as_mut().map(|node| work(&mut **node))) }
}

unsafe extern "C-unwind" fn execute(state: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the state is the server's argument. Its expressions were compiled for its own slot, so each row goes there.
    unsafe extern "C-unwind" fn fetch(state: *mut ScanState) -> *mut TupleTableSlot {
        // SAFETY: see above.
        unsafe {
            let own = Slot::of((*state).ss_ScanTupleSlot);
            own.clear();
            with_node(state.cast(), |node| node.next().map(|row| own.show(row)));
            own.raw()
        }
    }

    /// While a locked row is tested again, the inputs' scans return just that row, and we pass it on as ever.
    unsafe extern "C-unwind" fn recheck(state: *mut ScanState, _slot: *mut TupleTableSlot) -> bool {
        // SAFETY: see above.
        unsafe { !Slot::of(fetch(state)).is_empty() }
    }

    // SAFETY: see above.
    unsafe { unguarded::ExecScan(state.cast(), Some(fetch), Some(recheck)) }
}

unsafe extern "C-unwind" fn rescan(state: *mut CustomScanState) {
    // SAFETY: the state is the server's argument. It leaves the inputs of such a node to the node.
    unsafe {
        with_node(state, |node| {
            Slot::of((*state).ss.ss_ScanTupleSlot).clear();
            let changed = (*state).ss.ps.chgParam;
            for input in Host(Ptr::of(state.cast())).inputs().filter(|_| !changed.is_null()) {
                pg_sys::UpdateChangedParamSet(input.raw(), changed);
            }
            node.rescan();
        });
    }
}

unsafe extern "C-unwind" fn end(state: *mut CustomScanState) {
    // SAFETY: the state is the server's argument, and each input is ended once.
    unsafe {
        with_node(state, |node| {
            node.end();
            for input in Host(Ptr::of(state.cast())).inputs() {
                pg_sys::ExecEndNode(input.raw());
            }
        });
    }
}

unsafe extern "C-unwind" fn explain(
    state: *mut CustomScanState,
    _ancestors: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the arguments are the server's own.
    unsafe { with_node(state, |node| node.explain(Explanation(Ptr::of(output)))) };
}
