//! Safe views of the optimizer's structures.
//!
//! All of them live in the planner's memory until the statement is planned, and we keep none longer. A list is
//! copied when it is read, because the server edits lists in place.

use super::compat;
use super::nodes::{Node, Ptr, items, list_of, members};
use cardinal_core::cost::{Cost, DISABLED};
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::CStr;
use std::ptr::null_mut;

pub type Root = Ptr<pg_sys::PlannerInfo>;
pub type Rel = Ptr<pg_sys::RelOptInfo>;
pub type Path = Ptr<pg_sys::Path>;
pub type Index = Ptr<pg_sys::IndexOptInfo>;
pub type Clause = Ptr<pg_sys::RestrictInfo>;
pub type Class = Ptr<pg_sys::EquivalenceClass>;

/// Declares methods that read a list field whose members have a known type.
macro_rules! lists {
    ($($owner:ty { $($method:ident: $field:ident of $member:ident),* $(,)? })*) => {$(
        impl Ptr<$owner> {$(
            pub fn $method(self) -> Vec<Ptr<pg_sys::$member>> {
                // SAFETY: the field is a list of this type, as the server's headers declare.
                unsafe { items(self.$field).collect() }
            }
        )*}
    )*};
}

lists! {
    pg_sys::PlannerInfo {
        classes: eq_classes of EquivalenceClass,
        special_joins: join_info_list of SpecialJoinInfo,
        placeholders: placeholder_list of PlaceHolderInfo,
    }
    pg_sys::RelOptInfo {
        paths: pathlist of Path,
        partial_paths: partial_pathlist of Path,
        indexes: indexlist of IndexOptInfo,
        filters: baserestrictinfo of RestrictInfo,
        join_clauses: joininfo of RestrictInfo,
    }
    pg_sys::EquivalenceClass { members: ec_members of EquivalenceMember }
    pg_sys::IndexOptInfo { filters: indrestrictinfo of RestrictInfo }
    pg_sys::IndexPath { clauses: indexclauses of IndexClause }
    pg_sys::IndexClause { conditions: indexquals of RestrictInfo }
    pg_sys::Query { entries: rtable of RangeTblEntry }
    pg_sys::OpExpr { arguments: args of Node }
    pg_sys::ScalarArrayOpExpr { arguments: args of Node }
}

/// Declares methods that follow a pointer field, which may be null.
macro_rules! links {
    ($($owner:ty { $($method:ident: $field:ident to $target:ident),* $(,)? })*) => {$(
        impl Ptr<$owner> {$(
            pub fn $method(self) -> Option<Ptr<pg_sys::$target>> {
                // SAFETY: the field is null or points to this type, and lives as long as its owner.
                unsafe { Ptr::new(self.$field.cast()) }
            }
        )*}
    )*};
}

links! {
    pg_sys::PlannerInfo { parent: parent_root to PlannerInfo }
    pg_sys::RelOptInfo { cheapest: cheapest_total_path to Path, subroot: subroot to PlannerInfo }
    pg_sys::RangeTblEntry { subquery: subquery to Query }
    pg_sys::RestrictInfo { class: parent_ec to EquivalenceClass, left_class: left_ec to EquivalenceClass, right_class: right_ec to EquivalenceClass }
    pg_sys::NullTest { argument: arg to Node }
}

/// Declares methods that follow a pointer field which is never null.
macro_rules! parts {
    ($($owner:ty { $($method:ident: $field:ident to $target:ident),* $(,)? })*) => {$(
        impl Ptr<$owner> {$(
            pub fn $method(self) -> Ptr<pg_sys::$target> {
                // SAFETY: the field points to this type, and lives as long as its owner.
                unsafe { Ptr::of(self.$field.cast()) }
            }
        )*}
    )*};
}

parts! {
    pg_sys::PlannerInfo { query: parse to Query, global: glob to PlannerGlobal }
    pg_sys::RelOptInfo { target: reltarget to PathTarget }
    pg_sys::Path { rel: parent to RelOptInfo }
    pg_sys::IndexPath { index: indexinfo to IndexOptInfo }
    pg_sys::IndexClause { clause: rinfo to RestrictInfo }
    pg_sys::RestrictInfo { expression: clause to Node }
    pg_sys::EquivalenceMember { expression: em_expr to Node }
    pg_sys::TargetEntry { expression: expr to Node }
}

impl Root {
    /// The relation with this range table index, if the level has one.
    pub fn rel(self, index: usize) -> Option<Rel> {
        // SAFETY: the array has that many entries, each null or a relation.
        (index < self.simple_rel_array_size as usize).then(|| unsafe { Ptr::new(*self.simple_rel_array.add(index)) })?
    }

    /// The relations that the level joins, without their partitions.
    pub fn base_rels(self) -> Vec<Rel> {
        let all = (1..self.simple_rel_array_size as usize).filter_map(|index| self.rel(index));
        all.filter(|rel| rel.reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL).collect()
    }

    /// The range table entry of a relation that is no join.
    pub fn entry(self, rel: Rel) -> Ptr<pg_sys::RangeTblEntry> {
        assert!(self.rel(rel.relid as usize) == Some(rel), "the relation belongs to this level");
        // SAFETY: the array is as long as that of the relations, and has an entry for each of them.
        unsafe { Ptr::of(*self.simple_rte_array.add(rel.relid as usize)) }
    }

    /// The name that the query uses for a relation, in the server's encoding.
    pub fn alias(self, rel: Rel) -> Vec<u8> {
        // SAFETY: every entry has an `eref` with a name.
        unsafe { CStr::from_ptr((*self.entry(rel).eref).aliasname).to_bytes().to_vec() }
    }

    /// The partitions or inheritance children of a relation, one level down, that were not pruned.
    pub fn children(self, rel: Rel) -> Vec<Rel> {
        // SAFETY: the field is a list of AppendRelInfo.
        let links = unsafe { items::<pg_sys::AppendRelInfo>(self.append_rel_list) };
        links
            .filter(|link| link.parent_relid == rel.relid)
            .filter_map(|link| self.rel(link.child_relid as usize))
            .filter(|child| !child.is_empty())
            .collect()
    }

    /// The relations that hold a relation's rows: itself, or its descendants without children.
    pub fn leaves(self, rel: Rel) -> Vec<Rel> {
        super::memory::check_stack_depth();
        if self.entry(rel).inh {
            self.children(rel).into_iter().flat_map(|child| self.leaves(child)).collect()
        } else {
            vec![rel]
        }
    }

    /// The table that the query names to get at this one: a partition's or a child's topmost parent, or itself.
    pub fn named_table(self, mut rel: Rel) -> Rel {
        // SAFETY: the array is null or has an entry for each relation, which is null unless that is a child.
        let link = |rel: Rel| unsafe { Ptr::new(*Ptr::new(self.append_rel_array)?.raw().add(rel.relid as usize)) };
        let parent = |rel: Rel| self.rel(link(rel)?.parent_relid as usize);
        while let Some(parent) = parent(rel).filter(|parent| parent.rtekind == pg_sys::RTEKind::RTE_RELATION) {
            rel = parent;
        }
        rel
    }

    /// Whether the server has made the level's final paths, so that none of its estimates will change.
    pub fn is_planned(self) -> bool {
        !self.upper_rels[pg_sys::UpperRelationKind::UPPERREL_FINAL as usize].is_null()
    }

    /// How many joins the server has made at this level.
    pub fn join_count(self) -> usize {
        // SAFETY: the field is a list.
        unsafe { super::nodes::cells(self.join_rel_list).len() }
    }

    /// Forgets all joins but the first `count`, as the genetic search does.
    pub fn forget_joins(self, count: usize) {
        // SAFETY: the server rebuilds the hash table from the list when it needs it.
        unsafe {
            ((*self.raw()).join_rel_list, (*self.raw()).join_rel_hash) =
                (pg_sys::list_truncate(self.join_rel_list, count as i32), null_mut())
        }
    }

    /// Runs `work` in memory that lasts as long as the level. The genetic search frees its own after each trial.
    pub fn in_lasting_memory<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context is the one that the level itself lives in.
        unsafe { pgrx::PgMemoryContexts::For(self.planner_cxt).switch_to(|_| work()) }
    }

    /// Makes a cached plan be made again when the role changes.
    pub fn depends_on_role(self) {
        // SAFETY: every level has its global state.
        unsafe { (*self.glob).dependsOnRole = true }
    }
}

/// A relation's paths, as the server's join code reads them.
#[derive(Clone, Copy)]
pub struct PathLists {
    all: *mut pg_sys::List,
    partial: *mut pg_sys::List,
    parameterized: *mut pg_sys::List,
    startup: *mut pg_sys::Path,
    total: *mut pg_sys::Path,
    unique: *mut pg_sys::Path,
}

impl PathLists {
    /// `complete` must return all of the relation's rows in one process.
    pub fn of(complete: Path, partial: Option<Path>) -> PathLists {
        let (all, parameterized) = (list_of([complete]), list_of([complete]));
        PathLists {
            all,
            partial: list_of(partial),
            parameterized,
            startup: complete.raw(),
            total: complete.raw(),
            unique: null_mut(),
        }
    }
}

impl Rel {
    /// Whether the server has proven that it has no rows.
    pub fn is_empty(self) -> bool {
        // SAFETY: it only reads the relation.
        unsafe { pg_sys::is_dummy_rel(self.raw()) }
    }

    pub fn set_rows(self, rows: f64) {
        // SAFETY: a plain number.
        unsafe { (*self.raw()).rows = rows.round().max(1.0) }
    }

    /// Puts other paths in place of the relation's, and returns those.
    pub fn swap_paths(self, new: PathLists) -> PathLists {
        use std::mem::replace;
        // SAFETY: no other reference to the relation is live, and `new` holds paths and lists of paths.
        let rel = unsafe { &mut *self.raw() };
        PathLists {
            all: replace(&mut rel.pathlist, new.all),
            partial: replace(&mut rel.partial_pathlist, new.partial),
            parameterized: replace(&mut rel.cheapest_parameterized_paths, new.parameterized),
            startup: replace(&mut rel.cheapest_startup_path, new.startup),
            total: replace(&mut rel.cheapest_total_path, new.total),
            unique: replace(&mut rel.cheapest_unique_path, new.unique),
        }
    }

    /// Takes the paths out of the relation's lists, so that the server cannot free them: the whole ones, then the partial.
    pub fn take_paths(self) -> (Vec<Path>, Vec<Path>) {
        let taken = (self.paths(), self.partial_paths());
        // SAFETY: NIL is a list.
        unsafe { ((*self.raw()).pathlist, (*self.raw()).partial_pathlist) = (null_mut(), null_mut()) };
        taken
    }

    /// Makes these the relation's paths, cheapest first as the server expects. At least one must be whole.
    pub fn set_paths(self, mut whole: Vec<Path>, mut partial: Vec<Path>) {
        whole.sort_by(|a, b| a.cost().total.total_cmp(&b.cost().total));
        partial.sort_by(|a, b| a.cost().total.total_cmp(&b.cost().total));
        let lists = (list_of(whole), list_of(partial));
        // SAFETY: both are lists of paths.
        unsafe { ((*self.raw()).pathlist, (*self.raw()).partial_pathlist) = lists };
        self.choose_cheapest();
    }

    pub fn choose_cheapest(self) {
        // SAFETY: it reads the path list, and raises an error if that is empty.
        unsafe { pg_sys::set_cheapest(self.raw()) }
    }

    /// Lets a new path compete with the relation's others.
    ///
    /// # Safety
    /// The server frees the losers, so nothing may refer to `path` or to the relation's other paths afterwards.
    pub unsafe fn add_path(self, path: Path) {
        // SAFETY: the caller's promise.
        unsafe {
            if path.is_partial() {
                pg_sys::add_partial_path(self.raw(), path.raw())
            } else {
                pg_sys::add_path(self.raw(), path.raw())
            }
        }
    }

    /// The range table indexes that it covers.
    pub fn members(self) -> Vec<usize> {
        // SAFETY: the field is a bitmap set.
        unsafe { members(self.relids).collect() }
    }

    /// For each of a table's own columns, its number, its width, and whether it is needed at all and in the output.
    pub fn columns(self) -> impl Iterator<Item = (i16, f64, bool, bool)> {
        (self.min_attr..=self.max_attr).map(move |column| {
            let at = (column - self.min_attr) as usize;
            // SAFETY: both arrays have an entry for each column from `min_attr` to `max_attr`.
            unsafe {
                let needed = *self.attr_needed.add(at);
                (column, f64::from(*self.attr_widths.add(at)), !needed.is_null(), members(needed).next() == Some(0))
            }
        })
    }
}

impl Path {
    /// The relations whose current row it needs; null if none.
    pub fn parameters(self) -> *mut pg_sys::Bitmapset {
        // SAFETY: the field is null or a ParamPathInfo.
        unsafe { self.param_info.as_ref().map_or(null_mut(), |info| info.ppi_req_outer) }
    }

    /// Whether it returns only a part of the rows in each process.
    pub fn is_partial(self) -> bool {
        self.parallel_workers > 0
    }

    pub fn set_rows(self, rows: f64) {
        // SAFETY: a plain number.
        unsafe { (*self.raw()).rows = rows.round().max(1.0) }
    }

    /// Its cost with the penalty for disabled operators, which the server counts apart from version 18 on.
    pub fn cost(self) -> Cost {
        let uncharged = f64::from(compat::disabled_nodes(self)) - (self.total_cost / DISABLED).floor();
        let penalty = uncharged.max(0.0) * DISABLED;
        Cost { startup: self.startup_cost + penalty, total: self.total_cost + penalty }
    }

    pub fn set_cost(self, startup: f64, total: f64) {
        /// Keeps the server's sums of these counts from overflowing.
        const MAX_DISABLED_NODES: f64 = 1e6;
        // SAFETY: plain numbers.
        unsafe { ((*self.raw()).startup_cost, (*self.raw()).total_cost) = (startup, total) };
        // Our costs carry the penalty for disabled operators themselves.
        compat::set_disabled_nodes(self, (startup / DISABLED).min(MAX_DISABLED_NODES) as i32);
    }

    /// The path as the larger structure that its tag says it is.
    pub fn downcast<T: super::nodes::Tagged>(self) -> Option<Ptr<T>> {
        // SAFETY: a path is a node.
        unsafe { Node::of(self.raw().cast()) }.downcast()
    }

    /// A join's outer and inner path.
    pub fn join_inputs(self) -> Option<(Path, Path)> {
        let is_join = matches!(self.type_, NodeTag::T_NestPath | NodeTag::T_HashPath | NodeTag::T_MergePath);
        // SAFETY: these three start with a JoinPath, which has both inputs.
        is_join.then(|| unsafe {
            let join = self.raw().cast::<pg_sys::JoinPath>();
            (Path::of((*join).outerjoinpath), Path::of((*join).innerjoinpath))
        })
    }

    /// The paths that an Append or a MergeAppend puts together.
    pub fn appended(self) -> Vec<Path> {
        if matches!(self.type_, NodeTag::T_AppendPath | NodeTag::T_MergeAppendPath) {
            // SAFETY: both start like an AppendPath: a Path, then the list of inputs.
            unsafe { items((*self.raw().cast::<pg_sys::AppendPath>()).subpaths).collect() }
        } else {
            Vec::new()
        }
    }

    /// The input of a path that only passes on, keeps, sorts or thins another's rows.
    pub fn input(self) -> Option<Path> {
        use NodeTag::*;
        let wraps = matches!(
            self.type_,
            T_MaterialPath
                | T_MemoizePath
                | T_UniquePath
                | T_GatherPath
                | T_GatherMergePath
                | T_SortPath
                | T_IncrementalSortPath
                | T_ProjectionPath
        );
        // SAFETY: each of these starts like a MaterialPath: a Path, then its input.
        wraps.then(|| unsafe { Path::of((*self.raw().cast::<pg_sys::MaterialPath>()).subpath) })
    }
}

impl Ptr<pg_sys::IndexPath> {
    pub fn as_path(self) -> Path {
        // SAFETY: an index path starts with a path.
        unsafe { Path::of(self.raw().cast()) }
    }
}

impl Clause {
    /// What one evaluation costs.
    pub fn cost(self, root: Root) -> pg_sys::QualCost {
        let mut cost = self.eval_cost;
        if cost.startup < 0.0 {
            // SAFETY: it reads the clause, and remembers the answer in it.
            unsafe { pg_sys::cost_qual_eval_node(&mut cost, self.raw().cast(), root.raw()) };
        }
        cost
    }

    /// The same in simple operators.
    pub fn operators(self, root: Root) -> f64 {
        // SAFETY: a setting, read on the server's only thread.
        self.cost(root).per_tuple / unsafe { pg_sys::cpu_operator_cost }.max(1e-9)
    }
}

impl Class {
    /// The class that this one has become part of, or itself.
    pub fn current(self) -> Class {
        // SAFETY: the field is null or another class.
        unsafe { Ptr::new(self.ec_merged) }.map_or(self, Class::current)
    }

    /// The B-tree equality between two member types.
    pub fn equality(self, left: pg_sys::Oid, right: pg_sys::Oid) -> Option<pg_sys::Oid> {
        // SAFETY: the field is a list of OIDs, and the function is a catalog look-up.
        unsafe {
            let operator = |family: &pg_sys::ListCell| {
                pg_sys::get_opfamily_member(family.oid_value, left, right, pg_sys::BTEqualStrategyNumber as i16)
            };
            super::nodes::cells(self.ec_opfamilies)
                .iter()
                .map(operator)
                .find(|&operator| operator != pg_sys::Oid::INVALID)
        }
    }
}

/// One call of the server's `add_paths_to_joinrel`.
#[derive(Clone, Copy)]
pub struct JoinCall {
    pub join: Rel,
    pub outer: Rel,
    pub inner: Rel,
    pub kind: pg_sys::JoinType::Type,
    pub extra: Ptr<pg_sys::JoinPathExtraData>,
}

impl JoinCall {
    pub fn special(&self) -> Ptr<pg_sys::SpecialJoinInfo> {
        // SAFETY: every join has one, if only a stand-in, for as long as the call lasts.
        unsafe { Ptr::of(self.extra.sjinfo) }
    }
}

/// One key column of an index.
#[derive(Clone, Copy)]
pub struct IndexColumn {
    /// The table's column, or 0 for an expression.
    pub column: i16,
    pub family: pg_sys::Oid,
    pub input_type: pg_sys::Oid,
    pub collation: pg_sys::Oid,
}

impl Index {
    pub fn is_btree(self) -> bool {
        self.relam == pg_sys::BTREE_AM_OID
    }

    /// What the index holds in a column, counted from 1.
    pub fn expression(self, column: i16) -> Option<Node> {
        // SAFETY: the field is a list of target entries, each with an expression.
        unsafe { Node::new(items::<pg_sys::TargetEntry>(self.indextlist).find(|it| it.resno == column)?.expr.cast()) }
    }

    pub fn key_column(self, at: usize) -> Option<IndexColumn> {
        // SAFETY: the arrays have an entry per key column.
        (at < self.nkeycolumns as usize).then(|| unsafe {
            IndexColumn {
                column: *self.indexkeys.add(at) as i16,
                family: *self.opfamily.add(at),
                input_type: *self.opcintype.add(at),
                collation: *self.indexcollations.add(at),
            }
        })
    }
}

/// The share of a relation's rows that the server expects to pass clauses, with other relations' columns as constants.
pub fn stock_selectivity(root: Root, rel: Rel, clauses: &[Clause]) -> f64 {
    let list = list_of(clauses.iter().copied());
    // SAFETY: a list of this level's clauses.
    unsafe {
        pg_sys::clauselist_selectivity(root.raw(), list, rel.relid as i32, pg_sys::JoinType::JOIN_INNER, null_mut())
    }
}
