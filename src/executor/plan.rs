//! What the planner tells a node, and how its path becomes a plan.

use super::callbacks;
use super::row_order::SortColumn;
use crate::pg::errors::guarded;
use crate::pg::nodes::{Ptr, cells, items, list_of};
use crate::pg::optimizer::{Path, PathKeys, Rel, allocated};
use crate::pg::plans::{Plan, Planned};
use pgrx::pg_sys::{self, CustomPath, CustomScan, List, NodeTag, Oid};
use std::ffi::CStr;
use std::ptr::null_mut;

#[derive(Clone, Copy)]
pub enum Operator {
    /// Its inputs are one or two scans of one index.
    SkipScan(Skipping),
    /// Its last input is a sort, which is left out of the plan. That reads an index scan, which is searched for each value
    /// of its first `columns`. With no columns it reads a nested loop instead, which is fed the rows of the first input.
    OrderedMerge { columns: usize },
    /// Its inputs are the outer side, and a nested loop and a hash join that can be fed its rows.
    AdaptiveJoin { threshold: u32 },
    /// The input of such a join.
    FedRows,
}

#[derive(Clone, Copy)]
pub struct Skipping {
    /// The index's leading columns, whose values it jumps between.
    pub columns: usize,
    /// The rows that are wanted for each value, or 0 for all.
    pub rows: u32,
    pub tail: Tail,
    /// After so many values it reads the rest of the index without jumping.
    pub most_keys: u32,
}

/// What the column after those adds to the rows that are wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tail {
    Nothing,
    /// The rows that have the same value there as the last.
    Ties,
    /// The rows in which it is NULL do not count.
    Nulls,
}

/// By the first of an operator's numbers. [`Plan::is_ours`] goes by the first word.
const NAMES: [&CStr; 4] =
    [c"Cardinal Skip Scan", c"Cardinal Ordered Merge", c"Cardinal Adaptive Join", c"Cardinal Fed Rows"];

/// A table of functions, which is only read.
pub(super) struct Methods<T>(pub T);

// SAFETY: its only pointers are to constant text and to functions.
unsafe impl<T> Sync for Methods<T> {}

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: c"Cardinal Path".as_ptr(),
    PlanCustomPath: Some(make_plan),
    ReparameterizeCustomPathByChild: None,
});

const fn plan_methods(name: &'static CStr) -> pg_sys::CustomScanMethods {
    pg_sys::CustomScanMethods { CustomName: name.as_ptr(), CreateCustomScanState: Some(callbacks::create) }
}

static PLAN_METHODS: Methods<[pg_sys::CustomScanMethods; 4]> =
    Methods([plan_methods(NAMES[0]), plan_methods(NAMES[1]), plan_methods(NAMES[2]), plan_methods(NAMES[3])]);

pub fn install() {
    for methods in &PLAN_METHODS.0 {
        // SAFETY: the table lives as long as the process.
        unsafe { pg_sys::RegisterCustomScanMethods(methods) };
    }
}

/// A plan holds its settings as a list of integers, which survives copying. A merge's order follows these.
const NUMBERS: usize = 5;

impl Operator {
    fn numbers(self) -> [u32; NUMBERS] {
        match self {
            Operator::SkipScan(it) => [0, it.columns as u32, it.rows, it.tail as u32, it.most_keys],
            Operator::OrderedMerge { columns } => [1, columns as u32, 0, 0, 0],
            Operator::AdaptiveJoin { threshold } => [2, threshold, 0, 0, 0],
            Operator::FedRows => [3, 0, 0, 0, 0],
        }
    }

    pub(super) fn of(plan: Ptr<CustomScan>) -> (Operator, Vec<SortColumn>) {
        // SAFETY: the field is a list of integers.
        let numbers: Vec<u32> = unsafe { cells(plan.custom_private).iter().map(|it| it.int_value as u32).collect() };
        let operator = match numbers[..NUMBERS] {
            [0, columns, rows, tail, most_keys] => {
                let tail = [Tail::Nothing, Tail::Ties, Tail::Nulls][tail as usize];
                Operator::SkipScan(Skipping { columns: columns as usize, rows, tail, most_keys })
            }
            [1, columns, ..] => Operator::OrderedMerge { columns: columns as usize },
            [2, threshold, ..] => Operator::AdaptiveJoin { threshold },
            _ => Operator::FedRows,
        };
        let column = |it: &[u32]| SortColumn {
            number: it[0] as i16,
            operator: Oid::from(it[1]),
            collation: Oid::from(it[2]),
            nulls_first: it[3] != 0,
        };
        (operator, numbers[NUMBERS..].chunks(4).map(column).collect())
    }

    /// A path without rows or costs. It never runs in a worker, backward, or from a mark.
    pub fn path(self, rel: Rel, inputs: &[Path], order: PathKeys) -> Path {
        let projects = !matches!(self, Operator::FedRows);
        #[allow(clippy::needless_update)] // Later versions have more fields.
        let custom = CustomPath {
            path: Path::blank(NodeTag::T_CustomPath, NodeTag::T_CustomScan, rel, order),
            flags: if projects { pg_sys::CUSTOMPATH_SUPPORT_PROJECTION } else { 0 },
            custom_paths: list_of(inputs.iter().copied()),
            // SAFETY: the list is NIL or its own earlier result.
            custom_private: self
                .numbers()
                .iter()
                .fold(null_mut(), |list, &it| unsafe { pg_sys::lappend_int(list, it as i32) }),
            methods: &PATH_METHODS.0,
            ..CustomPath::default()
        };
        // SAFETY: it starts with a path.
        unsafe { Path::of(allocated(custom).raw().cast()) }
    }
}

/// A plan's nodes, with the join that is expected to run in place of each adaptive one.
pub fn expected_nodes(planned: Planned) -> Vec<Plan> {
    // Each with what a join there would be fed.
    let mut pending: Vec<(Plan, Option<Plan>)> = planned.trees().into_iter().map(|tree| (tree, None)).collect();
    let mut all = Vec::new();
    while let Some((plan, fed)) = pending.pop() {
        // SAFETY: one of our nodes is a custom scan.
        let operator = plan.is_ours().then(|| Operator::of(unsafe { Ptr::of(plan.raw().cast()) }).0);
        match (operator, &plan.inputs()[..], fed) {
            (Some(Operator::AdaptiveJoin { threshold }), &[outer, looped, hashed], _) => {
                pending.push((if outer.plan_rows > threshold.into() { hashed } else { looped }, Some(outer)));
            }
            (Some(Operator::FedRows), _, Some(outer)) => pending.push((outer, None)),
            (_, inputs, _) => {
                all.push(plan);
                pending.extend(inputs.iter().map(|&input| (input, fed)));
            }
        }
    }
    all
}

/// The inputs test the relation's conditions, so this node is given none.
unsafe extern "C-unwind" fn make_plan(
    _root: *mut pg_sys::PlannerInfo,
    _rel: *mut pg_sys::RelOptInfo,
    path: *mut CustomPath,
    outputs: *mut List,
    _conditions: *mut List,
    inputs: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the arguments are the server's own, for a path of `Operator::path`. A sort has an entry in each of its
    // arrays for each column, and an input.
    unsafe {
        guarded(|| {
            let mut numbers = pg_sys::list_copy((*path).custom_private);
            let mut inputs: Vec<Plan> = items(inputs).collect();
            if let Some(sort) = inputs.pop_if(|last| last.type_ == NodeTag::T_Sort) {
                inputs.push(Plan::of(sort.lefttree));
                let sort = &*sort.raw().cast::<pg_sys::Sort>();
                for at in 0..sort.numCols as usize {
                    let [operator, collation] = [sort.sortOperators, sort.collations].map(|it| (*it.add(at)).to_u32());
                    let (column, nulls_first) = (*sort.sortColIdx.add(at), *sort.nullsFirst.add(at));
                    for number in [column.into(), operator as i32, collation as i32, nulls_first.into()] {
                        numbers = pg_sys::lappend_int(numbers, number);
                    }
                }
            }
            let mut plan = CustomScan {
                flags: (*path).flags,
                custom_scan_tlist: match inputs.last() {
                    Some(last) => pg_sys::copyObjectImpl(last.targetlist.cast()).cast(),
                    None => pg_sys::make_tlist_from_pathtarget((*path).path.pathtarget),
                },
                custom_plans: list_of(inputs),
                custom_private: numbers,
                methods: &PLAN_METHODS.0[cells(numbers)[0].int_value as usize],
                ..CustomScan::default()
            };
            (plan.scan.plan.type_, plan.scan.plan.targetlist) = (NodeTag::T_CustomScan, outputs);
            allocated(plan).raw().cast()
        })
    }
}
