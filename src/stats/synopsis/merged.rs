//! A parent table's synopsis, merged from its children's when it is asked for. It is never stored, but its parts
//! are shared like any others.

use super::cache::{self, SynopsisKind};
use super::eligibility::{identity, pages_now};
use super::loaded::{PartId, PartSource, PartVersion, Synopsis};
use super::{transient, values};
use crate::pg::attribute::Attribute;
use crate::pg::class::PgClass;
use crate::pg::inheritance;
use cardinal_core::synopsis::{Column, Header, Key, KeyInfo, Merge, Weights, combine, mix};
use pgrx::pg_sys::{self, Oid};
use std::rc::Rc;

/// Children without a synopsis are left out. With more of the pages than this, the rest cannot speak for them,
/// and some of their pages are sampled.
const MAX_UNSAMPLED_FRACTION: f64 = 0.2;

#[derive(Clone)]
struct Child {
    relid: Oid,
    synopsis: Rc<Synopsis>,
}

/// The synopsis of these children together, by the parent's column numbers. The caller has them all locked.
///
/// Its `rows` and `pages` are the sums over the children that it covers. It reads up to `max_pages` pages.
/// `lookup` gives a child's synopsis.
pub fn merged(
    parent: Oid,
    children: &[Oid],
    lookup: fn(Oid) -> Option<Rc<Synopsis>>,
    max_pages: u32,
) -> Option<Rc<Synopsis>> {
    let (mut found, mut missing) = (Vec::new(), Vec::new());
    for &relid in children {
        match lookup(relid).filter(|synopsis| synopsis.sample_rows() > 0) {
            Some(synopsis) => found.push(Child { relid, synopsis }),
            None if PgClass::of(relid)?.is_partitioned() => {}
            None => match pages_now(relid)? {
                0 => {}
                pages => missing.push((relid, pages)),
            },
        }
    }
    let sampled: f64 = found.iter().map(|child| f64::from(child.synopsis.pages())).sum();
    let unsampled: f64 = missing.iter().map(|&(_, pages)| f64::from(pages)).sum();
    if unsampled > MAX_UNSAMPLED_FRACTION * (sampled + unsampled) {
        let pages = max_pages / missing.len() as u32;
        if pages == 0 {
            return None;
        }
        for (relid, _) in missing {
            let drawn = transient(relid, 0, pages)?;
            if drawn.sample_rows() > 0 {
                found.push(Child { relid, synopsis: drawn });
            }
        }
    }
    match &found[..] {
        [] => return None,
        [only] if children.len() == 1 && has_parents_columns(only, parent) => return Some(only.synopsis.clone()),
        _ => {}
    }
    let build =
        found.iter().fold(0, |all, child| combine(combine(all, child.relid.to_u32().into()), child.synopsis.build));
    let kind = SynopsisKind::Merged(children.iter().fold(0, |all, relid| mix(all ^ u64::from(relid.to_u32()))));
    cache::remembered(parent, kind, |kept| kept.is_some_and(|kept| kept.build == build), || merge(parent, found, build))
}

/// Whether each column of a child's synopsis has the same number in the parent, and may be sampled there.
fn has_parents_columns(child: &Child, parent: Oid) -> bool {
    let is_same = |attnum| same_column(child.relid, attnum, parent).is_some_and(|theirs| theirs.info.attnum == attnum);
    child.synopsis.header.columns.iter().all(|column| is_same(column.attnum))
}

fn merge(parent: Oid, children: Vec<Child>, build: u64) -> Option<Synopsis> {
    let class = PgClass::of(parent)?;
    let headers = || children.iter().map(|child| &child.synopsis.header);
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
    let first = &children[plan.samples.first()?.child];
    let splits_by = inheritance::partition_columns(parent)
        .filter(|_| children.iter().all(|child| inheritance::ancestors(child.relid).first() == Some(&parent)));
    let mut disjoint = Vec::new();
    for key in first.synopsis.keys() {
        let columns = key.columns.iter().map(|&attnum| Some(same_column(first.relid, attnum, parent)?.info.attnum));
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

/// The children's parts are read past the caches, as each is needed only for a moment.
struct Children {
    parent: Oid,
    read: Vec<Option<Child>>,
    plan: Merge,
    /// Per key, whether no value occurs in two children.
    disjoint: Vec<bool>,
}

impl Children {
    /// The place in a child's header of one of the parent's columns.
    fn column_in(&self, child: &Child, attnum: i16) -> Option<usize> {
        child.synopsis.column_index(same_column(self.parent, attnum, child.relid)?.info.attnum)
    }

    /// The same for a key.
    fn key_in(&self, child: &Child, key: &KeyInfo) -> Option<usize> {
        let columns =
            key.columns.iter().map(|&attnum| Some(same_column(self.parent, attnum, child.relid)?.info.attnum));
        let columns = columns.collect::<Option<Vec<_>>>()?;
        child.synopsis.keys().iter().position(|key| key.columns == columns)
    }
}

impl PartSource for Children {
    /// The merge's build stands for its children's, and so for which of them are read.
    fn version(&self, header: &Header, part: PartId) -> Option<PartVersion> {
        let mut hash = match part {
            PartId::Column(index) => Attribute::matching(self.parent, &header.columns[index])?.info.type_id.into(),
            PartId::Key(index) => self.disjoint[index].into(),
            PartId::Weights => 0,
            PartId::Histogram(_) => return None,
        };
        for child in self.read.iter().flatten() {
            let theirs = match part {
                PartId::Column(index) => PartId::Column(self.column_in(child, header.columns[index].attnum)?),
                PartId::Key(index) => PartId::Key(self.key_in(child, &header.keys[index])?),
                _ => part,
            };
            hash = combine(hash, child.synopsis.source.version(&child.synopsis.header, theirs)?.hash);
        }
        Some(PartVersion { table: self.parent, hash })
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.plan.samples[..]) + size_of_val(&self.read[..])
    }

    fn weights(&self, _: &Header) -> Option<Weights> {
        self.plan.weights(|at| {
            let child = self.read[at].as_ref()?;
            child.synopsis.source.weights(&child.synopsis.header)
        })
    }

    fn column(&self, header: &Header, index: usize) -> Option<Column> {
        let attribute = Attribute::matching(self.parent, &header.columns[index])?;
        let builder = self.plan.column(attribute.by_value, |at| {
            let child = self.read[at].as_ref()?;
            child.synopsis.source.column(&child.synopsis.header, self.column_in(child, attribute.info.attnum)?)
        })?;
        // Sorting calls the type's functions, which must not be shown the values if they are a user's.
        let is_built_in = values::base_type(&attribute).to_u32() < pg_sys::FirstNormalObjectId;
        Some(if is_built_in { values::finish(builder, &attribute) } else { builder.finish(None) })
    }

    fn key(&self, header: &Header, index: usize) -> Option<Key> {
        self.plan.key(self.disjoint[index], |at| {
            let child = self.read[at].as_ref()?;
            child.synopsis.source.key(&child.synopsis.header, self.key_in(child, &header.keys[index])?)
        })
    }
}
