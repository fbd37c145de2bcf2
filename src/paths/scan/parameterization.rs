//! Keeps the server from making an index path for every pair of tables that share one key.
//!
//! For 200 such tables it would make 40,000, each after a search through all the clauses made so far. Any of them
//! supplies the same key, and a good plan starts with the small ones, so only those are offered. The server skips the
//! relations that a table's `lateral_referencers` names, and that is lent for the purpose until its paths are made.

use crate::paths::Context;
use crate::pg::optimizer::{Rel, Relids, Root};

/// The tables of one class that may parameterize the others' scans.
const MAX_PARAMETERIZING: usize = 10;

/// A class of no more tables than this is left alone.
const MAX_UNLIMITED: usize = 2 * MAX_PARAMETERIZING;

#[derive(Default)]
pub struct LentFields {
    /// The query blocks that have been prepared.
    blocks: Vec<Root>,
    /// The relations whose field is lent, each with what it held.
    fields: Vec<(Rel, Relids)>,
}

/// Runs after each base relation's paths are made. The first call for a query block prepares its other relations.
pub(super) fn after_paths(context: Context, root: Root, rel: Rel) {
    let mut lent = context.state.parameterization.borrow_mut();
    if let Some(at) = lent.fields.iter().position(|(other, _)| *other == rel) {
        let (_, own_value) = lent.fields.swap_remove(at);
        rel.set_lateral_referencers(own_value);
    }
    if root.simple_rel_array_size as usize > MAX_UNLIMITED && !lent.blocks.contains(&root) {
        lent.blocks.push(root);
        lent.limit_largest_class(root, rel);
    }
}

impl LentFields {
    /// `done` and the relations before it have their paths. Nothing else reads the field before it is put back.
    fn limit_largest_class(&mut self, root: Root, done: Rel) {
        let mut classes = root.classes();
        classes.retain(|class| !class.ec_has_const);
        let Some(&largest) = classes.iter().max_by_key(|class| class.ec_relids().len()) else { return };
        let mut members = root.base_rels();
        members.retain(|&rel| largest.ec_relids().contains(rel));
        if members.len() <= MAX_UNLIMITED {
            return;
        }
        members.sort_by(|a, b| a.rows.total_cmp(&b.rows));
        let larger_members = Relids::of(&members[MAX_PARAMETERIZING..]);
        for &member in members.iter().filter(|member| member.relid > done.relid && member.joininfo.is_null()) {
            let other_classes = classes.iter().filter(|&&class| class != largest && class.ec_relids().contains(member));
            let barred = other_classes.fold(larger_members, |barred, class| barred.difference(class.ec_relids()));
            self.fields.push((member, member.lateral_referencers()));
            member.set_lateral_referencers(member.lateral_referencers().union(barred));
        }
    }
}
