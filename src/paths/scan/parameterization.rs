//! Keeps the server from making an index path for every pair of tables that share one key.
//!
//! For 200 such tables it would make 40,000, each after a search through all the clauses made so far. Any of them
//! supplies the same key, and a good plan starts with the small ones, so only those are offered. The server skips the
//! relations that a table's `lateral_referencers` names, and that is lent for the purpose until its paths are made.

use crate::paths::Context;
use crate::pg::optimizer::{Rel, Root};
use pgrx::pg_sys::{self, Bitmapset};

/// The tables of one class that may supply its key.
const MAX_SUPPLIERS: usize = 10;

/// The relations whose field is lent, each with what it held.
#[derive(Default)]
pub struct Lent {
    levels: Vec<Root>,
    fields: Vec<(Rel, *mut Bitmapset)>,
}

/// Runs after each base relation's paths are made. The first call for a level prepares its other relations.
pub fn after_paths(context: Context, root: Root, rel: Rel) {
    let mut lent = context.state.suppliers.borrow_mut();
    if let Some(at) = lent.fields.iter().position(|(other, _)| *other == rel) {
        // SAFETY: it puts the field's own value back.
        unsafe { (*rel.raw()).lateral_referencers = lent.fields.swap_remove(at).1 };
    }
    if root.simple_rel_array_size as usize <= 2 * MAX_SUPPLIERS || lent.levels.contains(&root) {
        return;
    }
    lent.levels.push(root);
    let rels = root.base_rels();
    let classes: Vec<_> = root.classes().into_iter().filter(|class| !class.ec_has_const).collect();
    // SAFETY: bitmap sets are only read, or are our own new ones. Nothing else reads the field before it is put back.
    unsafe {
        let is_in = |rel: &Rel, set: *mut Bitmapset| pg_sys::bms_is_member(rel.relid as i32, set);
        let Some(&class) = classes.iter().max_by_key(|class| pg_sys::bms_num_members(class.ec_relids)) else { return };
        let mut members: Vec<Rel> = rels.into_iter().filter(|rel| is_in(rel, class.ec_relids)).collect();
        if members.len() <= 2 * MAX_SUPPLIERS {
            return;
        }
        members.sort_by(|a, b| a.rows.total_cmp(&b.rows));
        let barred = members[MAX_SUPPLIERS..]
            .iter()
            .fold(std::ptr::null_mut(), |set, rel| pg_sys::bms_add_member(set, rel.relid as i32));
        for &member in members.iter().filter(|member| member.relid > rel.relid && member.joininfo.is_null()) {
            let other_classes = classes.iter().filter(|&&other| other != class && is_in(&member, other.ec_relids));
            let barred = other_classes.fold(barred, |set, other| pg_sys::bms_difference(set, other.ec_relids));
            lent.fields.push((member, member.lateral_referencers));
            (*member.raw()).lateral_referencers = pg_sys::bms_union(member.lateral_referencers, barred);
        }
    }
}
