//! A parent table's synopsis, merged from its children's when it is asked for. It is never stored.

use super::cache::{self, SynopsisKind};
use super::eligibility::{identity, pages_now};
use super::loaded::{PartSource, Synopsis};
use super::{lookup, transient, values};
use crate::pg::attribute::Attribute;
use crate::pg::class::PgClass;
use crate::pg::inheritance;
use cardinal_core::synopsis::{Column, Header, Key, KeyInfo, Merge, Weights, combine, mix};
use pgrx::pg_sys::{self, Oid};
use std::rc::Rc;

/// Children without a synopsis are left out. With more of the pages than this, the rest cannot speak for them,
/// and some of their pages are sampled.
const MAX_UNSAMPLED_FRACTION: f64 = 0.2;

/// A merge keeps two places for each sampled row: that in its child, and that in the result.
const PLAN_BYTES_PER_ROW: usize = 2 * size_of::<u32>();

/// The synopsis of these children together, by the parent's column numbers. The caller has them all locked.
///
/// Its `rows` and `pages` are the sums over the children that it covers. It reads up to `max_pages` pages.
pub fn merged(parent: Oid, children: &[Oid], max_pages: u32) -> Option<Rc<Synopsis>> {
    let (mut found, mut missing) = (Vec::new(), Vec::new());
    for &relid in children {
        match lookup(relid).filter(|synopsis| synopsis.sample_rows() > 0) {
            Some(synopsis) => found.push((relid, synopsis)),
            None if PgClass::of(relid)?.is_partitioned() => {}
            None => match pages_now(relid)? {
                0 => {}
                pages => missing.push((relid, pages)),
            },
        }
    }
    let sampled: f64 = found.iter().map(|(_, synopsis)| f64::from(synopsis.pages())).sum();
    let unsampled: f64 = missing.iter().map(|&(_, pages)| f64::from(pages)).sum();
    if unsampled > MAX_UNSAMPLED_FRACTION * (sampled + unsampled) {
        let pages = max_pages / missing.len() as u32;
        if pages == 0 {
            return None;
        }
        for (relid, _) in missing {
            let drawn = transient(relid, 0, pages)?;
            if drawn.sample_rows() > 0 {
                found.push((relid, drawn));
            }
        }
    }
    if found.is_empty() {
        return None;
    }
    let build = found.iter().fold(0, |all, (relid, child)| combine(combine(all, relid.to_u32().into()), child.build));
    // Queries prune differently, so a parent keeps a few merges; a set of children always gets the same place.
    let set = children.iter().fold(0, |all, relid| mix(all ^ u64::from(relid.to_u32())));
    let kind = SynopsisKind::Merged((set % u64::from(cache::MERGES_PER_TABLE)) as u8);
    cache::remembered(parent, kind, |kept| kept.is_some_and(|kept| kept.build == build), || merge(parent, found, build))
}

fn merge(parent: Oid, children: Vec<(Oid, Rc<Synopsis>)>, build: u64) -> Option<Synopsis> {
    let class = PgClass::of(parent)?;
    let headers = || children.iter().map(|(_, child)| &child.header);
    let limit = headers().map(|header| header.sample_limit).max()?;
    let sizes: Vec<_> = headers().map(|header| (header.rows, header.sample_rows as usize)).collect();
    let plan = Merge::new(&sizes, limit as usize);
    let mut header = Header {
        identity: identity(&class),
        built_at: headers().map(|header| header.built_at).min()?,
        rows: headers().map(|header| header.rows).sum(),
        pages: headers().map(|header| header.pages).fold(0, u32::saturating_add),
        pages_read: 0,
        sample_rows: plan.sample_rows as u32,
        sample_limit: limit,
        columns: Vec::new(),
        keys: Vec::new(),
        distinct: Vec::new(),
    };
    let (first, first_synopsis) = &children[plan.samples.first()?.child];
    let splits_by = inheritance::partition_columns(parent)
        .filter(|_| children.iter().all(|&(child, _)| inheritance::ancestors(child).first() == Some(&parent)));
    let mut disjoint = Vec::new();
    for key in first_synopsis.keys() {
        let columns = key.columns.iter().map(|&attnum| Some(same_column(*first, attnum, parent)?.info.attnum));
        let Some(columns) = columns.collect::<Option<Vec<_>>>() else { continue };
        let split = splits_by.as_ref().is_some_and(|by| by.iter().all(|column| columns.contains(column)));
        // Nothing enforces it across children, but a key that is unique in each is nearly always an identifier.
        disjoint.push(key.unique || split);
        header.keys.push(KeyInfo { columns, unique: key.unique && split, sources: 0 });
    }
    header.columns = (1..=class.relnatts).filter_map(|attnum| Some(Attribute::of(parent, attnum)?.info)).collect();
    // Only the children that are read are kept alive.
    let mut read = vec![None; children.len()];
    for sample in &plan.samples {
        read[sample.child] = Some(children[sample.child].clone());
    }
    Some(Synopsis::new(header, build, Children { parent, read, plan, disjoint }))
}

/// The column of `other` with the name and the type of this one.
fn same_column(relid: Oid, attnum: i16, other: Oid) -> Option<Attribute> {
    let ours = Attribute::of(relid, attnum)?;
    let theirs = ours.namesake(other)?;
    (theirs.type_id() == ours.type_id() && theirs.collation() == ours.collation()).then_some(theirs)
}

/// The children's parts are read past their own caches, as each is needed only for a moment.
struct Children {
    parent: Oid,
    read: Vec<Option<(Oid, Rc<Synopsis>)>>,
    plan: Merge,
    /// Per key, whether no value occurs in two children.
    disjoint: Vec<bool>,
}

impl PartSource for Children {
    fn bytes(&self) -> usize {
        self.plan.sample_rows * PLAN_BYTES_PER_ROW + size_of_val(&self.read[..])
    }

    fn weights(&self, _: &Header) -> Option<Weights> {
        self.plan.weights(|at| self.read[at].as_ref().and_then(|(_, child)| child.source.weights(&child.header)))
    }

    fn column(&self, header: &Header, index: usize) -> Option<Column> {
        let attribute = Attribute::matching(self.parent, &header.columns[index])?;
        let builder = self.plan.column(attribute.by_value, |at| {
            let (relid, child) = self.read[at].as_ref()?;
            let attnum = same_column(self.parent, attribute.info.attnum, *relid)?.info.attnum;
            child.source.column(&child.header, child.column_index(attnum)?)
        })?;
        // Sorting calls the type's functions, which must not be shown the values if they are a user's.
        let is_built_in = values::base_type(&attribute).to_u32() < pg_sys::FirstNormalObjectId;
        Some(if is_built_in { values::finish(builder, &attribute) } else { builder.finish(None) })
    }

    fn key(&self, header: &Header, index: usize) -> Option<Key> {
        self.plan.key(self.disjoint[index], |at| {
            let (relid, child) = self.read[at].as_ref()?;
            let columns = header.keys[index].columns.iter().map(|&attnum| same_column(self.parent, attnum, *relid));
            let columns = columns.map(|column| Some(column?.info.attnum)).collect::<Option<Vec<_>>>()?;
            child.source.key(&child.header, child.keys().iter().position(|key| key.columns == columns)?)
        })
    }
}
