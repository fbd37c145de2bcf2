//! What hints ask of one query block's joins.

use super::{Hinted, alias};
use crate::pg::optimizer::{Path, Rel, Root};
use cardinal_core::hints::{Correction, JoinMethod, JoinTree, Kind};
use cardinal_core::relset::RelSet;
use cardinal_core::search::{Allowed, Tree};
use pgrx::pg_sys::{self, NodeTag};
use rustc_hash::FxHashMap;

/// A query block's join hints, with its relations in place of their names.
#[derive(Default)]
pub struct JoinRules {
    sets: Vec<SetRule>,
    /// With its hint's place among the statement's.
    leading: Option<(usize, Tree)>,
}

/// A hint about the join of exactly these relations.
struct SetRule {
    /// Its place among the statement's hints.
    hint: usize,
    rels: RelSet,
    kind: Kind,
}

fn node_tag(method: JoinMethod) -> NodeTag {
    match method {
        JoinMethod::NestLoop => NodeTag::T_NestLoop,
        JoinMethod::Hash => NodeTag::T_HashJoin,
        JoinMethod::Merge => NodeTag::T_MergeJoin,
    }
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
        if self.is_empty() {
            return rules;
        }
        let names: Vec<String> = rels.iter().map(|&rel| alias(root, rel)).collect();
        for (hint, kind) in self.each() {
            let place = |name: &String| {
                if names.iter().filter(|other| *other == name).count() > 1 {
                    self.judge(hint, false, &format!("more than one relation is named \"{name}\""));
                    return None;
                }
                names.iter().position(|other| other == name)
            };
            let leading = match kind {
                Kind::Join { relations, .. } | Kind::Memoize { relations, .. } | Kind::Rows { relations, .. } => {
                    if let Some(rels) = relations.iter().map(place).collect::<Option<RelSet>>() {
                        rules.sets.push(SetRule { hint, rels, kind: kind.clone() });
                    }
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
            if let Some(tree) = leading {
                rules.leading = Some((hint, tree));
            }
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
        if self.is_empty() {
            return;
        }
        for rel in inputs {
            rel.forbid_partitionwise_joins();
        }
    }

    pub fn row_corrections(&self) -> FxHashMap<RelSet, Correction> {
        let correction = |rule: &SetRule| match rule.kind {
            Kind::Rows { correction, .. } => Some((rule.rels, correction)),
            _ => None,
        };
        self.sets.iter().filter_map(correction).collect()
    }

    /// The operators that the joins of certain sets may use, where that differs from `usual`.
    pub fn exceptions(&self, usual: Allowed) -> FxHashMap<RelSet, Allowed> {
        let mut all = FxHashMap::default();
        for rule in &self.sets {
            let allowed = all.entry(rule.rels).or_insert(usual);
            match rule.kind {
                Kind::Join { method, forbid, .. } => {
                    let switches = [
                        (JoinMethod::NestLoop, &mut allowed.nested_loop),
                        (JoinMethod::Hash, &mut allowed.hash),
                        (JoinMethod::Merge, &mut allowed.merge),
                    ];
                    for (this, is_on) in switches {
                        *is_on = if forbid { *is_on && this != method } else { this == method };
                    }
                }
                Kind::Memoize { forbid, .. } => {
                    allowed.memoize = !forbid;
                    allowed.unmemoized = forbid;
                }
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
            for rule in self.sets.iter().filter(|rule| rule.rels == set_of(path.rel())) {
                let holds = match rule.kind {
                    Kind::Join { method, forbid, .. } => (path.pathtype == node_tag(method)) != forbid,
                    Kind::Memoize { forbid, .. } => inner.downcast::<pg_sys::MemoizePath>().is_some() != forbid,
                    _ => true,
                };
                hinted.judge(rule.hint, holds, "the join does not or cannot run in that way");
            }
        }
        for rule in &self.sets {
            // A changed estimate has its effect even if it makes the plan avoid that join.
            hinted.judge(
                rule.hint,
                matches!(rule.kind, Kind::Rows { .. }),
                "the plan has no join of exactly these relations",
            );
        }
    }
}
