//! What hints ask of one query level's joins.

use super::{Hinted, alias};
use crate::pg::optimizer::{Path, Rel, Root};
use cardinal_core::hints::{Correction, JoinMethod, JoinTree, Kind};
use cardinal_core::relset::RelSet;
use cardinal_core::search::{Allowed, Tree};
use pgrx::pg_sys::{self, NodeTag};
use rustc_hash::FxHashMap;

/// A level's join hints, with its relations in place of their names.
#[derive(Default)]
pub struct JoinRules {
    /// Each with its place among the statement's hints.
    sets: Vec<(usize, RelSet, Kind)>,
    leading: Option<(usize, Tree)>,
}

fn join(outer: Tree, inner: Tree, directed: bool) -> Tree {
    Tree::Join { inputs: Box::new([outer, inner]), directed }
}

fn tree(written: &JoinTree, place: &impl Fn(&String) -> Option<usize>) -> Option<Tree> {
    match written {
        JoinTree::Relation(name) => place(name).map(Tree::Input),
        JoinTree::Join { outer, inner } => Some(join(tree(outer, place)?, tree(inner, place)?, true)),
    }
}

impl Hinted {
    pub fn join_rules(&self, root: Root, rels: &[Rel]) -> JoinRules {
        let mut rules = JoinRules::default();
        let names: Vec<String> = rels.iter().filter(|_| !self.is_empty()).map(|&rel| alias(root, rel)).collect();
        for (hint, kind) in self.each() {
            let place = |name: &String| {
                let is_ambiguous = names.iter().filter(|other| *other == name).count() > 1;
                if is_ambiguous {
                    self.judge(hint, false, &format!("more than one relation is named \"{name}\""));
                }
                names.iter().position(|other| other == name).filter(|_| !is_ambiguous)
            };
            let leading = match kind {
                Kind::Join { relations, .. } | Kind::Memoize { relations, .. } | Kind::Rows { relations, .. } => {
                    rules.sets.extend(
                        relations.iter().map(place).collect::<Option<RelSet>>().map(|set| (hint, set, kind.clone())),
                    );
                    None
                }
                Kind::Leading(order) => order
                    .iter()
                    .map(|name| place(name).map(Tree::Input))
                    .reduce(|so_far, next| Some(join(so_far?, next?, false)))
                    .flatten(),
                Kind::LeadingTree(written) => tree(written, &place),
                _ => None,
            };
            rules.leading = leading.map(|tree| (hint, tree)).or(rules.leading);
        }
        rules
    }
}

impl JoinRules {
    pub fn is_empty(&self) -> bool {
        self.sets.is_empty() && self.leading.is_none()
    }

    /// The hints speak of whole tables, so the server must not join these partition by partition.
    pub fn keep_joins_whole(&self, inputs: &[Rel]) {
        for rel in inputs.iter().filter(|_| !self.is_empty()) {
            // SAFETY: it only takes an option away.
            unsafe { (*rel.raw()).consider_partitionwise_join = false };
        }
    }

    pub fn row_corrections(&self) -> FxHashMap<RelSet, Correction> {
        self.sets
            .iter()
            .filter_map(
                |(_, set, kind)| {
                    if let Kind::Rows { correction, .. } = kind { Some((*set, *correction)) } else { None }
                },
            )
            .collect()
    }

    /// The operators that the joins of certain sets may use, where that differs from `usual`.
    pub fn exceptions(&self, usual: Allowed) -> FxHashMap<RelSet, Allowed> {
        let mut all = FxHashMap::default();
        for (_, set, kind) in &self.sets {
            let allowed = all.entry(*set).or_insert(usual);
            match *kind {
                Kind::Join { method, forbid, .. } => {
                    let switches = [
                        (JoinMethod::NestLoop, &mut allowed.nested_loop),
                        (JoinMethod::Hash, &mut allowed.hash),
                        (JoinMethod::Merge, &mut allowed.merge),
                    ];
                    switches
                        .into_iter()
                        .for_each(|(this, on)| *on = if forbid { *on && this != method } else { this == method });
                }
                Kind::Memoize { forbid, .. } => (allowed.memoize, allowed.unmemoized) = (!forbid, forbid),
                _ => {}
            }
        }
        all
    }

    /// The order that `Leading` fixes, over the places of `inputs`, if each of its relations is one of them.
    pub fn leading(&self, inputs: &[RelSet]) -> Option<Tree> {
        fn renumber(tree: &Tree, inputs: &[RelSet]) -> Option<Tree> {
            match tree {
                Tree::Input(rel) => inputs.iter().position(|&input| input == RelSet::single(*rel)).map(Tree::Input),
                Tree::Join { inputs: pair, directed } => {
                    Some(join(renumber(&pair[0], inputs)?, renumber(&pair[1], inputs)?, *directed))
                }
            }
        }
        renumber(&self.leading.as_ref()?.1, inputs)
    }

    /// Judges the hints by the plan that won. `set_of` gives a relation's members.
    pub fn review(&self, hinted: &Hinted, root: Root, path: Path, followed: bool, set_of: &impl Fn(Rel) -> RelSet) {
        if hinted.is_empty() {
            return;
        }
        if let Some((hint, _)) = self.leading {
            hinted.judge(hint, followed, "the query's outer joins or lateral references do not allow that order");
        }
        let mut pending = vec![path];
        while let Some(path) = pending.pop() {
            pending.extend(path.input().into_iter().chain(path.appended()));
            let Some((outer, inner)) = path.join_inputs() else {
                hinted.review_scan(root, path);
                continue;
            };
            pending.extend([outer, inner]);
            for (hint, _, kind) in self.sets.iter().filter(|(_, set, _)| *set == set_of(path.rel())) {
                let tag = |method: JoinMethod| match method {
                    JoinMethod::NestLoop => NodeTag::T_NestLoop,
                    JoinMethod::Hash => NodeTag::T_HashJoin,
                    JoinMethod::Merge => NodeTag::T_MergeJoin,
                };
                let holds = match *kind {
                    Kind::Join { method, forbid, .. } => (path.pathtype == tag(method)) != forbid,
                    Kind::Memoize { forbid, .. } => inner.downcast::<pg_sys::MemoizePath>().is_some() != forbid,
                    _ => true,
                };
                hinted.judge(*hint, holds, "the join does not or cannot run in that way");
            }
        }
        for (hint, _, kind) in &self.sets {
            // A changed estimate has its effect even if it makes the plan avoid that join.
            hinted.judge(*hint, matches!(kind, Kind::Rows { .. }), "the plan has no join of exactly these relations");
        }
    }
}
