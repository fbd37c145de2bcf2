//! Finds the nodes of a finished plan that return all rows of a relation or a join that was estimated.
//!
//! A plan no longer says which block a node is from. Its range table is a shallow copy of the blocks' own, so
//! a scan is traced by the address of its entry's name, and a join by its inputs.

use super::learner::{FirstEstimate, Learner};
use super::store::Label;
use crate::pg::memory;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Rel, Root};
use crate::pg::plans::{Plan, Planned};
use cardinal_core::relset::RelSet;
use pgrx::pg_sys::{self, JoinType, NodeTag::*};
use rustc_hash::FxHashMap;

pub struct CountedNode {
    pub id: i32,
    pub parallelism: Parallelism,
    pub estimate: FirstEstimate,
    pub label: Label,
}

/// How a node runs, with the number of the Gather above it.
#[derive(Clone, Copy)]
pub enum Parallelism {
    Serial,
    /// Each process gets all of its rows.
    Repeated {
        gather: i32,
    },
    /// The processes divide its rows between them.
    Partial {
        gather: i32,
    },
}

impl Parallelism {
    pub fn gather(self) -> Option<i32> {
        match self {
            Parallelism::Serial => None,
            Parallelism::Repeated { gather } | Parallelism::Partial { gather } => Some(gather),
        }
    }
}

/// The relations that a node's rows come from.
#[derive(Clone)]
struct Relations {
    root: Root,
    rels: Vec<Rel>,
}

/// What lies above a node.
#[derive(Clone, Default)]
struct Above {
    gather: Option<i32>,
    /// What nested loops pass down. A node that uses any of it returns the rows for one key, not all.
    keys: Vec<usize>,
    /// Whether an Append takes other partitions' rows besides.
    appends: bool,
    /// Whether the node right above may read a row twice.
    rereads: bool,
}

struct Tracer<'a> {
    learner: &'a Learner,
    planned: Planned,
    by_name: FxHashMap<usize, (Root, Rel)>,
    found: Vec<CountedNode>,
}

/// Whether a block returns just the rows of its join.
fn is_plain(root: Root) -> bool {
    let query = root.query();
    let lists = [query.groupClause, query.groupingSets, query.distinctClause];
    let parts = [query.havingQual, query.limitCount, query.limitOffset, query.setOperations];
    !(query.hasAggs || query.hasTargetSRFs || query.hasWindowFuncs)
        && query.commandType == pg_sys::CmdType::CMD_SELECT
        && lists.iter().all(|list| list.is_null())
        && parts.iter().all(|part| part.is_null())
}

/// Whether a block ends in a set-returning function, so that no node at its top groups or removes duplicates.
fn only_multiplies(root: Root) -> bool {
    let query = root.query();
    query.hasTargetSRFs
        && [query.groupClause, query.groupingSets, query.distinctClause].iter().all(|list| list.is_null())
}

/// The calls of set-returning functions in a target list.
fn set_returning_calls(targets: Option<Node>) -> Vec<Ptr<pg_sys::FuncExpr>> {
    let mut calls = Vec::new();
    if let Some(targets) = targets {
        targets.any(|node| {
            calls.extend(node.downcast::<pg_sys::FuncExpr>().filter(|call| call.funcretset));
            false
        });
    }
    calls
}

fn all_rels(root: Root) -> impl Iterator<Item = Rel> {
    (1..root.simple_rel_array_size as usize).filter_map(move |index| root.rel(index))
}

/// The relation that the block joins: a partition's or a UNION ALL arm's topmost parent, or the relation itself.
fn topmost(root: Root, rel: Rel) -> Rel {
    // SAFETY: the field is a bitmap set.
    unsafe { crate::pg::nodes::members(rel.top_parent_relids) }.next().and_then(|index| root.rel(index)).unwrap_or(rel)
}

impl Relations {
    /// The subquery that this block is, in the block above.
    fn lifted(&self) -> Option<Relations> {
        let root = self.root.parent()?;
        let rel = all_rels(root).find(|rel| rel.subroot() == Some(self.root))?;
        Some(Relations { root, rels: vec![topmost(root, rel)] })
    }
}

impl Tracer<'_> {
    fn add(&mut self, plan: Plan, above: &Above, estimate: FirstEstimate, label: Label) {
        if above.rereads || plan.async_capable {
            return;
        }
        let parallelism = match above.gather {
            None => Parallelism::Serial,
            Some(gather) if plan.is_partial() => Parallelism::Partial { gather },
            Some(gather) => Parallelism::Repeated { gather },
        };
        self.found.push(CountedNode { id: plan.plan_node_id, parallelism, estimate, label });
    }

    /// Notes the node that returns a block's final rows.
    fn note_result(&mut self, plan: Plan, root: Root, above: &Above) {
        let known = self.learner.results.borrow().iter().find(|result| result.0 == root).copied();
        if let Some((_, estimate)) = known.filter(|_| !plan.uses_any(&above.keys)) {
            let names = root
                .base_rels()
                .into_iter()
                .filter(|rel| rel.rtekind != pg_sys::RTEKind::RTE_RESULT)
                .map(|rel| root.alias(rel));
            self.add(plan, above, estimate, Label::of([b"(result)".to_vec()].into_iter().chain(names)));
        }
    }

    fn note(&mut self, plan: Plan, source: &Relations, above: &Above) {
        if let Some(block) = source.rels[0].subroot().filter(|_| source.rels.len() == 1) {
            self.note_result(if plan.type_ == T_SubqueryScan { plan.inputs()[0] } else { plan }, block, above);
        }
        let known = match source.rels[..] {
            [rel] => self.learner.scans.borrow().get(&rel).copied(),
            _ => self.learner.joins.borrow().iter().find(|joins| joins.block.root == source.root).and_then(|joins| {
                let set: RelSet = source.rels.iter().map(|rel| joins.block.set(rel.relids())).collect();
                joins.asked.borrow().get(&set).copied()
            }),
        };
        // A lateral function is estimated per call, so its keys do no harm unless a join's condition was moved into it.
        let is_call = matches!(plan.type_, T_FunctionScan | T_TableFuncScan)
            && plan.filter_count() == source.rels[0].filters().len();
        if let Some(known) = known.filter(|_| is_call || !plan.uses_any(&above.keys)) {
            let mut rels = source.rels.clone();
            rels.sort_by_key(|rel| rel.relid);
            self.add(plan, above, known, Label::of(rels.into_iter().map(|rel| source.root.alias(rel))));
        }
    }

    fn rel(&self, index: usize) -> Option<(Root, Rel)> {
        self.by_name.get(&self.planned.entry(index)?.eref.addr()).copied()
    }

    /// A block without a FROM clause has no scan, so it is traced by its call of a set-returning function.
    fn without_scan(&self, plan: Plan) -> Option<Relations> {
        if plan.type_ != T_ProjectSet {
            return None;
        }
        let call = set_returning_calls(plan.outputs()).pop()?;
        let is_same =
            |other: &Ptr<pg_sys::FuncExpr>| other.location == call.location && other.as_node().equals(call.as_node());
        let results = self.learner.results.borrow();
        let mut blocks = results.iter().map(|&(root, _)| Relations { root, rels: root.base_rels() }).filter(|block| {
            matches!(block.rels[..], [rel] if rel.rtekind == pg_sys::RTEKind::RTE_RESULT)
                && set_returning_calls(block.root.query().target_list_node()).iter().any(is_same)
        });
        blocks.next().filter(|_| blocks.next().is_none())
    }

    fn trace(&mut self, plan: Plan, above: &Above) -> Option<Relations> {
        memory::check_stack_depth();
        let (inputs, is_append) = (plan.inputs(), matches!(plan.type_, T_Append | T_MergeAppend));
        let outer = Above {
            gather: plan.is_gather().then_some(plan.plan_node_id).or(above.gather),
            keys: above.keys.clone(),
            appends: above.appends || is_append,
            rereads: above.rereads && plan.type_ == T_Result,
        };
        if plan.is_ours() {
            // An adaptive join gives the rows of its nested loop. Our other nodes read only parts of their inputs.
            let [left, nested_loop, _] = inputs[..] else { return None };
            let inner = Above { keys: [&above.keys[..], &nested_loop.loop_parameters()].concat(), ..outer.clone() };
            let source =
                self.join(nested_loop.as_join()?.jointype, [(left, &outer), (nested_loop.inputs()[1], &inner)])?;
            self.note_unless_a_part(plan, &source, above);
            return Some(source);
        }
        if let (Some(join), &[left, right]) = (plan.as_join(), &inputs[..]) {
            let keys = [&above.keys[..], &plan.loop_parameters()].concat();
            let inner = Above { keys, rereads: plan.rereads_inner(), ..outer.clone() };
            let source = self.join(join.jointype, [(left, &outer), (right, &inner)])?;
            self.note_unless_a_part(plan, &source, above);
            return Some(source);
        }
        let below: Vec<Option<Relations>> = inputs.into_iter().map(|input| self.trace(input, &outer)).collect();
        let own: Vec<(Root, Rel)> = plan
            .scanned()
            .map_or_else(|| plan.covered(), |index| vec![index])
            .into_iter()
            .filter_map(|index| self.rel(index))
            .collect();
        let Some(&(root, first)) = own.first() else {
            return below.into_iter().next()?.or_else(|| self.without_scan(plan));
        };
        let source = Relations { root, rels: own.iter().map(|&(_, rel)| topmost(root, rel)).collect() };
        // Another server, or another extension's scan, may also have grouped or limited the rows.
        if !matches!(plan.type_, T_ForeignScan | T_CustomScan) || is_plain(root) || root.base_rels().len() > own.len() {
            if source.rels[0] != first && own.len() == 1 {
                self.note(plan, &Relations { root, rels: vec![first] }, above);
            }
            if !is_append || is_plain(root) || !root.query().hasAggs {
                self.note_unless_a_part(plan, &source, above);
            }
        }
        Some(source)
    }

    fn note_unless_a_part(&mut self, plan: Plan, source: &Relations, above: &Above) {
        if !above.appends || source.rels.iter().all(|&rel| !source.root.entry(rel).inh) {
            self.note(plan, source, above);
        }
    }

    /// The server drops a subquery's scan node if it has nothing to do, so an input may come from a deeper block.
    fn join(&mut self, kind: JoinType::Type, inputs: [(Plan, &Above); 2]) -> Option<Relations> {
        let [Some(left), Some(right)] = inputs.map(|(plan, above)| self.trace(plan, above)) else { return None };
        let (mut sources, mut lifted) = ([left, right], [false; 2]);
        while sources[0].root != sources[1].root {
            let deeper = usize::from(sources[1].root.query_level > sources[0].root.query_level);
            (sources[deeper], lifted[deeper]) = (sources[deeper].lifted()?, true);
        }
        let root = sources[0].root;
        let may_deduplicate = kind == JoinType::JOIN_INNER
            && root.special_joins().iter().any(|join| join.jointype == JoinType::JOIN_SEMI);
        for side in (0..2).filter(|&side| lifted[side]) {
            let (mut plan, mut above) = (inputs[side].0, inputs[side].1.clone());
            let never_groups = sources[side].rels[0].subroot().is_some_and(only_multiplies);
            while matches!(plan.type_, T_Hash | T_Sort | T_Material | T_Memoize)
                || (may_deduplicate && never_groups && matches!(plan.type_, T_Agg | T_Unique))
            {
                (plan, above.rereads) = (*plan.inputs().first()?, false);
            }
            if !(may_deduplicate && matches!(plan.type_, T_Agg | T_Unique)) {
                self.note_unless_a_part(plan, &sources[side], &above);
            }
        }
        Some(Relations { root, rels: [&sources[0].rels[..], &sources[1].rels].concat() })
    }
}

pub fn find(learner: &Learner, planned: Planned) -> Vec<CountedNode> {
    let named = |&root: &Root| all_rels(root).map(move |rel| (root.entry(rel).eref.addr(), (root, rel)));
    let by_name = learner.roots.borrow().iter().flat_map(named).collect();
    let mut tracer = Tracer { learner, planned, by_name, found: Vec::new() };
    for tree in planned.trees() {
        let source = tracer.trace(tree, &Above::default());
        // Blocks that only pass a subquery's rows on have no node of their own.
        let mut passing = std::iter::successors(source, Relations::lifted).skip(1).collect::<Vec<_>>();
        while let Some(source) = passing.pop().filter(|source| is_plain(source.root)) {
            tracer.note(tree, &source, &Above::default());
        }
    }
    for &(root, _) in learner.results.borrow().iter() {
        if let Some(tree) = planned.subplan_of(root).or(root.parent().is_none().then(|| planned.top())) {
            tracer.note_result(tree, root, &Above::default());
        }
    }
    tracer.found
}
