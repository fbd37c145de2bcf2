//! Safe views of a finished plan.

use super::compat;
use super::nodes::{Node, Ptr, cells, items};
use super::optimizer::Root;
use cardinal_core::feedback::hash_combine;
use pgrx::pg_sys::{self, NodeTag::*};
use std::ffi::CStr;

pub type Planned = Ptr<pg_sys::PlannedStmt>;
pub type Plan = Ptr<pg_sys::Plan>;

/// Whether a custom path or plan with this name is one of ours.
///
/// # Safety
/// The name is a C string.
pub(super) unsafe fn is_our_name(name: *const std::ffi::c_char) -> bool {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(name) }.to_bytes().starts_with(b"Cardinal ")
}

impl Planned {
    #[allow(clippy::unnecessary_cast)] // The field is signed from version 18 on.
    pub fn query_id(self) -> i64 {
        self.queryId as i64
    }

    /// Changes the cost that the plan cache compares.
    pub fn set_total_cost(self, total: f64) {
        // SAFETY: plain numbers, in a node to which no reference is held.
        let top = unsafe { &mut *self.top().raw() };
        top.startup_cost = top.startup_cost.min(total);
        top.total_cost = total;
    }

    /// Takes away those of its JIT flags that are not among these.
    pub fn limit_jit(self, allowed: i32) {
        let flags = self.jitFlags & allowed;
        // SAFETY: a plain number. The other flags mean nothing without the first.
        unsafe { (*self.raw()).jitFlags = if flags & pg_sys::PGJIT_PERFORM as i32 == 0 { 0 } else { flags } };
    }

    /// The names that the statement uses for the relations that it scans, in the server's encoding.
    pub fn scanned_aliases(self) -> Vec<Vec<u8>> {
        let entries = self.nodes().into_iter().filter_map(|plan| self.entry(plan.scanned()?));
        // SAFETY: every entry has an `eref` with a name.
        entries.map(|entry| unsafe { CStr::from_ptr((*entry.eref).aliasname) }.to_bytes().to_vec()).collect()
    }

    /// The plan of a query block that is one of the statement's subplans, if that is still in use.
    pub fn subplan_of(self, root: Root) -> Option<Plan> {
        // SAFETY: two lists that go in step: each subplan's block, and its plan or null.
        unsafe {
            let mut pairs = cells(root.global().subroots).iter().zip(cells(self.subplans));
            Plan::new(pairs.find(|(block, _)| block.ptr_value == root.raw().cast())?.1.ptr_value.cast())
        }
    }

    pub fn top(self) -> Plan {
        // SAFETY: what the planner returns has a plan.
        unsafe { Ptr::of(self.planTree) }
    }

    /// The main plan, then those of the subqueries and CTEs that are still in use.
    pub fn trees(self) -> Vec<Plan> {
        // SAFETY: the field is a list of plans, some of them null.
        std::iter::once(self.top()).chain(unsafe { items(self.subplans) }).collect()
    }

    /// The nodes of all trees, each before its inputs.
    pub fn nodes(self) -> Vec<Plan> {
        self.trees().into_iter().rev().flat_map(Plan::with_inputs).collect()
    }

    /// Whether it may connect to a foreign server that another plan might leave alone.
    pub fn needs_more_servers_than(self, other: Planned) -> bool {
        let servers = |planned: Planned| -> Vec<pg_sys::Oid> {
            let scans =
                planned.nodes().into_iter().filter_map(|plan| plan.as_kind::<pg_sys::ForeignScan>(&[T_ForeignScan]));
            scans.map(|scan| scan.fs_server).collect()
        };
        let needed = servers(other);
        compat::prunes_while_running(other) || !servers(self).iter().all(|server| needed.contains(server))
    }

    /// Has the plan compute its rows again when a parameter changes, where the server forgets to.
    pub fn repair_parameters(self) {
        if self.paramExecTypes.is_null() {
            return;
        }
        self.repair_initplans();
        self.repair_windows();
    }

    /// The server overlooks a parameter in a condition that it has moved into a window. The window may lie in a subplan
    /// of any node, so all then depend on it, but for the other subplans that run only once.
    fn repair_windows(self) {
        let overlooked = |plan: Plan| {
            let mut found = Vec::new();
            let window = plan.as_kind::<pg_sys::WindowAgg>(&[T_WindowAgg]);
            // SAFETY: the field is null or a list of expressions.
            if let Some(conditions) = window.and_then(|window| unsafe { Node::new(window.runCondition.cast()) }) {
                conditions.any(|node| {
                    let parameter =
                        node.downcast::<pg_sys::Param>().filter(|it| it.paramkind == pg_sys::ParamKind::PARAM_EXEC);
                    found.extend(parameter.map(|it| it.paramid).filter(|&id| !plan.uses_any(&[id as usize])));
                    false
                });
            }
            found
        };
        for own in self.trees() {
            for parameter in own.with_inputs().into_iter().flat_map(overlooked) {
                let may_lead_there = |&tree: &Plan| tree == own || tree == self.top() || !tree.extParam.is_null();
                for plan in self.trees().into_iter().filter(may_lead_there).flat_map(Plan::with_inputs) {
                    // SAFETY: both fields are sets, and each gets a changed copy.
                    unsafe {
                        (*plan.raw()).allParam = pg_sys::bms_add_member(pg_sys::bms_copy(plan.allParam), parameter);
                        (*plan.raw()).extParam = pg_sys::bms_add_member(pg_sys::bms_copy(plan.extParam), parameter);
                    }
                }
            }
        }
    }

    /// When the server drops a subquery scan, it hands that scan's initplans to its input without their parameters.
    fn repair_initplans(self) {
        // SAFETY: the field is a list of subplans, each with the number of its plan or of null. Each set is a new one.
        unsafe {
            for node in self.nodes().into_iter().filter(|node| !node.initPlan.is_null()) {
                let inits: Vec<Ptr<pg_sys::SubPlan>> = items(node.initPlan).collect();
                let plan_of = |id: i32| Plan::new(cells(self.subplans).get(id as usize - 1)?.ptr_value.cast());
                let plans = inits.iter().filter_map(|init| plan_of(init.plan_id));
                let mut read = plans.fold(std::ptr::null_mut(), |read, plan| pg_sys::bms_union(read, plan.extParam));
                (*node.raw()).allParam = pg_sys::bms_union(node.allParam, read);
                for own in inits.iter().flat_map(|init| cells(init.setParam)) {
                    read = pg_sys::bms_del_member(read, own.int_value);
                }
                (*node.raw()).extParam = pg_sys::bms_union(node.extParam, read);
            }
        }
    }

    pub fn entry(self, index: usize) -> Option<Ptr<pg_sys::RangeTblEntry>> {
        // SAFETY: the field is a list of range table entries.
        unsafe { Ptr::new(cells(self.rtable).get(index.checked_sub(1)?)?.ptr_value.cast()) }
    }

    /// Gives its main plan the rows and costs of another's, as far as they have the same nodes.
    pub fn take_estimates_of(self, other: Planned) {
        let mut pending = vec![(self.top(), other.top())];
        while let Some((own, other)) = pending.pop() {
            if own.type_ == other.type_ {
                // SAFETY: plain numbers.
                unsafe {
                    (*own.raw()).plan_rows = other.plan_rows;
                    ((*own.raw()).startup_cost, (*own.raw()).total_cost) = (other.startup_cost, other.total_cost);
                }
                pending.extend(own.inputs().into_iter().zip(other.inputs()));
            }
        }
    }

    /// A hash of the nodes that `kind` gives a number, each with its index or else its table, in order.
    pub fn shape(self, kind: impl Fn(Plan) -> Option<u64>) -> u64 {
        self.shape_of(&self.nodes(), kind)
    }

    /// The same for some of its nodes.
    pub fn shape_of(self, nodes: &[Plan], kind: impl Fn(Plan) -> Option<u64>) -> u64 {
        let add = |hash: u64, plan: Plan| {
            let table = plan.scanned().and_then(|index| self.entry(index)).map_or(0, |entry| entry.relid.to_u32());
            kind(plan).map_or(hash, |kind| {
                hash_combine(hash_combine(hash, kind), plan.index().map_or(table, pg_sys::Oid::to_u32).into())
            })
        };
        nodes.iter().copied().fold(0, add)
    }
}

impl Plan {
    /// The node as a `T`, if its tag is one of `tags`, which must all be of structures that start with a `T`.
    fn as_kind<T>(self, tags: &[pg_sys::NodeTag]) -> Option<Ptr<T>> {
        // SAFETY: see above.
        tags.contains(&self.type_).then(|| unsafe { Ptr::of(self.raw().cast()) })
    }

    /// Whether it is one of our own nodes.
    pub fn is_ours(self) -> bool {
        // SAFETY: such a node has methods with a name.
        self.as_kind::<pg_sys::CustomScan>(&[T_CustomScan])
            .is_some_and(|it| unsafe { is_our_name((*it.methods).CustomName) })
    }

    pub fn as_join(self) -> Option<Ptr<pg_sys::Join>> {
        self.as_kind(&[T_NestLoop, T_HashJoin, T_MergeJoin])
    }

    /// The nodes of its tree, each before its inputs.
    fn with_inputs(self) -> Vec<Plan> {
        let (mut all, mut pending) = (Vec::new(), vec![self]);
        while let Some(plan) = pending.pop() {
            all.push(plan);
            pending.extend(plan.inputs());
        }
        all
    }

    /// The outer input comes first.
    pub fn inputs(self) -> Vec<Plan> {
        let plan = self.raw();
        // SAFETY: each cast follows the node's tag, and each field is null, a plan or a list of plans.
        unsafe {
            let list = match self.type_ {
                T_Append => (*plan.cast::<pg_sys::Append>()).appendplans,
                T_MergeAppend => (*plan.cast::<pg_sys::MergeAppend>()).mergeplans,
                T_BitmapAnd => (*plan.cast::<pg_sys::BitmapAnd>()).bitmapplans,
                T_BitmapOr => (*plan.cast::<pg_sys::BitmapOr>()).bitmapplans,
                T_CustomScan => (*plan.cast::<pg_sys::CustomScan>()).custom_plans,
                _ => std::ptr::null_mut(),
            };
            let subquery = self.as_kind::<pg_sys::SubqueryScan>(&[T_SubqueryScan]).map(|scan| scan.subplan);
            let single = [self.lefttree, self.righttree].into_iter().chain(subquery);
            single.filter_map(|input| Ptr::new(input)).chain(items(list)).collect()
        }
    }

    /// The range table index of the one relation whose rows a scan returns.
    pub fn scanned(self) -> Option<usize> {
        const SCANS: &[pg_sys::NodeTag] = &[
            T_SeqScan,
            T_SampleScan,
            T_IndexScan,
            T_IndexOnlyScan,
            T_BitmapHeapScan,
            T_TidScan,
            T_TidRangeScan,
            T_SubqueryScan,
            T_FunctionScan,
            T_TableFuncScan,
            T_ValuesScan,
            T_CteScan,
            T_NamedTuplestoreScan,
            T_WorkTableScan,
            T_ForeignScan,
            T_CustomScan,
        ];
        self.as_kind::<pg_sys::Scan>(SCANS).map(|scan| scan.scanrelid as usize).filter(|&index| index > 0)
    }

    /// The range table indexes of what an Append puts together, or of what another server joins.
    pub fn covered(self) -> Vec<usize> {
        let set = (self.as_kind::<pg_sys::Append>(&[T_Append]).map(|append| append.apprelids))
            .or(self.as_kind::<pg_sys::MergeAppend>(&[T_MergeAppend]).map(|append| append.apprelids))
            .or(self.as_kind::<pg_sys::ForeignScan>(&[T_ForeignScan]).map(|scan| scan.fs_relids));
        // SAFETY: each of these fields is a bitmap set.
        set.map_or_else(Vec::new, |set| unsafe { super::nodes::members(set) }.collect())
    }

    pub fn index(self) -> Option<pg_sys::Oid> {
        (self.as_kind::<pg_sys::IndexScan>(&[T_IndexScan]).map(|scan| scan.indexid))
            .or(self.as_kind::<pg_sys::IndexOnlyScan>(&[T_IndexOnlyScan]).map(|scan| scan.indexid))
            .or(self.as_kind::<pg_sys::BitmapIndexScan>(&[T_BitmapIndexScan]).map(|scan| scan.indexid))
    }

    pub fn index_condition_count(self) -> usize {
        let conditions = (self.as_kind::<pg_sys::IndexScan>(&[T_IndexScan]).map(|scan| scan.indexqual))
            .or(self.as_kind::<pg_sys::IndexOnlyScan>(&[T_IndexOnlyScan]).map(|scan| scan.indexqual))
            .or(self.as_kind::<pg_sys::BitmapIndexScan>(&[T_BitmapIndexScan]).map(|scan| scan.indexqual));
        // SAFETY: each of these fields is a list.
        conditions.map_or(0, |list| unsafe { cells(list) }.len())
    }

    pub fn filter_count(self) -> usize {
        // SAFETY: the field is a list.
        unsafe { cells(self.qual) }.len()
    }

    /// Its target list, unless that is empty.
    pub fn outputs(self) -> Option<Node> {
        // SAFETY: a list is null or a node.
        unsafe { Node::new(self.targetlist.cast()) }
    }

    /// The parameters that a nested loop sets for its inner input.
    pub fn loop_parameters(self) -> Vec<usize> {
        let list = self.as_kind::<pg_sys::NestLoop>(&[T_NestLoop]).map_or(std::ptr::null_mut(), |join| join.nestParams);
        // SAFETY: the field is a list of this type.
        unsafe { items::<pg_sys::NestLoopParam>(list) }.map(|parameter| parameter.paramno as usize).collect()
    }

    pub fn uses_any(self, parameters: &[usize]) -> bool {
        // SAFETY: the field is a bitmap set.
        unsafe { super::nodes::members(self.allParam) }.any(|parameter| parameters.contains(&parameter))
    }

    /// Whether it is a merge join that may read rows of its inner input again.
    pub fn rereads_inner(self) -> bool {
        self.as_kind::<pg_sys::MergeJoin>(&[T_MergeJoin]).is_some_and(|join| !join.skip_mark_restore)
    }

    pub fn is_gather(self) -> bool {
        matches!(self.type_, T_Gather | T_GatherMerge)
    }

    /// Whether each process gets only a part of its rows.
    pub fn is_partial(self) -> bool {
        self.parallel_aware || (!self.is_gather() && self.inputs().first().is_some_and(|outer| outer.is_partial()))
    }
}
