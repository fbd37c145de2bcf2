//! Which keys join each other.
//!
//! Declared foreign keys link first. Then, within a schema, keys of equal name and type link unless each is unique
//! or declared. Last, a group without a unique key picks the unique key that holds at least half of its values: one
//! whose table is named in the column first, then the greatest overlap. A wrong guess only wastes sample.

use super::Sketch;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

/// Unique keys that a group is compared with besides the named ones: the smallest that could hold it.
const CANDIDATES: usize = 32;

/// Tables whose sketches stand for a group or a partitioned key.
const SKETCHES: usize = 64;

/// Groups that are compared by their values although none of their tables is being built.
const BYSTANDERS: usize = 256;
/// A unique key must hold this fraction of a group's values to be taken for the one that it refers to.
const MIN_CONTAINED: f64 = 0.5;

/// Names a key across the partitions of a table, whose column numbers may differ.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyName {
    /// The table, or the root of its partition tree.
    pub root: u32,
    pub columns: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyOutline {
    pub name: KeyName,
    pub columns: Vec<i16>,
    /// Per column, its hash operator family: columns of one family have comparable key values.
    pub families: Vec<u32>,
    pub unique: bool,
    pub references: Vec<KeyName>,
    pub distinct: f64,
}

impl KeyOutline {
    /// Tells this key from the table's others. Its profile carries this, so that it is found after a new count too.
    pub fn tag(&self) -> u64 {
        let columns = self.columns.iter().map(|&attnum| attnum as u64);
        columns.chain(self.families.iter().copied().map(u64::from)).fold(1, super::combine)
    }
}

/// A table's keys, without their values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outline {
    pub table: u32,
    /// The schema and the name of the table, or of the root of its partition tree.
    pub schema: u32,
    pub name: String,
    pub rows: f64,
    pub keys: Vec<KeyOutline>,
}

/// One table's key, by its places in the outlines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DomainMember {
    pub outline: usize,
    pub key: usize,
}

pub struct Domains {
    of_member: FxHashMap<DomainMember, usize>,
    members: FxHashMap<usize, Vec<DomainMember>>,
}

impl Domains {
    /// Infers the domains, with most care for the tables that are `wanted`. `sketch` loads a key's sketch.
    pub fn infer(
        outlines: &[Outline],
        wanted: impl Fn(u32) -> bool,
        sketch: impl FnMut(DomainMember) -> Option<Sketch>,
    ) -> Domains {
        let mut graph = KeyClasses::declared(outlines);
        graph.link_equal_names();
        graph.link_by_values(wanted, sketch);
        let mut domains = Domains { of_member: FxHashMap::default(), members: FxHashMap::default() };
        for node in 0..graph.nodes.len() {
            let domain = graph.find(node);
            domains.of_member.extend(graph.nodes[node].iter().map(|&member| (member, domain)));
            domains.members.entry(domain).or_default().extend(&graph.nodes[node]);
        }
        domains
    }

    pub fn of(&self, member: DomainMember) -> usize {
        self.of_member[&member]
    }

    pub fn members(&self, domain: usize) -> &[DomainMember] {
        &self.members[&domain]
    }
}

/// Disjoint sets of key names. A name that is only referenced has no members.
struct KeyClasses<'a> {
    outlines: &'a [Outline],
    nodes: Vec<Vec<DomainMember>>,
    leaders: Vec<usize>,
}

/// A node, described by its first member.
#[derive(Clone, Copy)]
struct Described<'a> {
    node: usize,
    table: &'a Outline,
    key: &'a KeyOutline,
}

/// Keys are compared only within one schema, and with the same operator families.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Scope<'a> {
    schema: u32,
    families: &'a [u32],
}

impl<'a> Scope<'a> {
    fn of(table: &Outline, key: &'a KeyOutline) -> Scope<'a> {
        Scope { schema: table.schema, families: &key.families }
    }
}

/// How well a unique key fits a group that may refer to it.
struct Match {
    node: usize,
    /// Whether its table is named in the group's column.
    is_named: bool,
    /// The values that both have, over those that either has.
    similarity: f64,
}

impl<'a> KeyClasses<'a> {
    fn declared(outlines: &'a [Outline]) -> KeyClasses<'a> {
        let mut graph = KeyClasses { outlines, nodes: Vec::new(), leaders: Vec::new() };
        let mut numbers = FxHashMap::default();
        let mut node = |graph: &mut KeyClasses, name: &'a KeyName| {
            *numbers.entry(name).or_insert_with(|| {
                graph.leaders.push(graph.nodes.len());
                graph.nodes.push(Vec::new());
                graph.nodes.len() - 1
            })
        };
        for (outline, table) in outlines.iter().enumerate() {
            for (key, about) in table.keys.iter().enumerate() {
                let child = node(&mut graph, &about.name);
                graph.nodes[child].push(DomainMember { outline, key });
                for name in &about.references {
                    let parent = node(&mut graph, name);
                    graph.link(child, parent);
                }
            }
        }
        graph
    }

    fn find(&mut self, mut node: usize) -> usize {
        while self.leaders[node] != node {
            self.leaders[node] = self.leaders[self.leaders[node]];
            node = self.leaders[node];
        }
        node
    }

    fn link(&mut self, a: usize, b: usize) {
        let (a, b) = (self.find(a), self.find(b));
        self.leaders[a.max(b)] = a.min(b);
    }

    fn about(&self, member: DomainMember) -> (&'a Outline, &'a KeyOutline) {
        let table = &self.outlines[member.outline];
        (table, &table.keys[member.key])
    }

    /// The nodes that have members, each described by its first.
    fn described(&self) -> Vec<Described<'a>> {
        let firsts = self.nodes.iter().enumerate().filter_map(|(node, members)| Some((node, *members.first()?)));
        firsts.map(|(node, first)| Described { node, table: self.about(first).0, key: self.about(first).1 }).collect()
    }

    fn link_equal_names(&mut self) {
        let described = self.described();
        let label = |table: &Outline, key: &'a KeyOutline| (Scope::of(table, key), &key.name.columns);
        let loose = described.iter().filter(|Described { key, .. }| !key.unique && key.references.is_empty());
        let loose: FxHashMap<_, _> = loose.map(|&Described { node, table, key }| (label(table, key), node)).collect();
        for Described { node, table, key } in described {
            if let Some(&other) = loose.get(&label(table, key)) {
                self.link(node, other);
            }
        }
    }

    fn link_by_values(&mut self, wanted: impl Fn(u32) -> bool, mut sketch: impl FnMut(DomainMember) -> Option<Sketch>) {
        let mut by_size = FxHashMap::<_, Vec<(f64, usize)>>::default();
        let mut by_name = FxHashMap::<_, Vec<(f64, usize)>>::default();
        let mut anchored = FxHashSet::default();
        for Described { node, table, key } in self.described() {
            if key.unique || !key.references.is_empty() {
                anchored.insert(self.find(node));
            }
            if key.unique {
                let size = self.nodes[node].iter().map(|&member| self.about(member).1.distinct).sum();
                by_size.entry(Scope::of(table, key)).or_default().push((size, node));
                by_name.entry((Scope::of(table, key), stem(&table.name))).or_default().push((size, node));
            }
        }
        for parents in by_size.values_mut() {
            parents.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        let mut groups = vec![Vec::new(); self.nodes.len()];
        for node in 0..self.nodes.len() {
            let leader = self.find(node);
            if !anchored.contains(&leader) {
                groups[leader].extend(&self.nodes[node]);
            }
        }

        let mut united = |members: &[DomainMember]| {
            let mut all = Sketch::default();
            let some = members.iter().step_by(members.len().div_ceil(SKETCHES));
            for one in some.filter_map(|&member| sketch(member)) {
                all.unite(&one);
            }
            all
        };
        let schemas: FxHashSet<u32> = self.outlines.iter().filter(|t| wanted(t.table)).map(|t| t.schema).collect();
        let (mut loaded, mut bystanders) = (FxHashMap::default(), 0);
        for (leader, group) in groups.iter().enumerate().filter(|(_, group)| !group.is_empty()) {
            let (table, key) = self.about(group[0]);
            let Some(parents) = by_size.get(&Scope::of(table, key)) else { continue };
            if !group.iter().any(|&member| wanted(self.about(member).0.table)) {
                if bystanders == BYSTANDERS || !schemas.contains(&table.schema) {
                    continue;
                }
                bystanders += 1;
            }
            let values = united(group);
            let size = values.distinct();
            let named = substrings(&key.name.columns[0].to_lowercase())
                .filter_map(|part| by_name.get(&(Scope::of(table, key), part.to_owned())))
                .flatten()
                .map(|&parent| (true, parent))
                .collect::<Vec<_>>();
            let near =
                parents[parents.partition_point(|parent| parent.0 < size * MIN_CONTAINED)..].iter().take(CANDIDATES);
            if loaded.len() > BYSTANDERS {
                loaded.clear();
            }
            let scores = named.into_iter().chain(near.map(|&parent| (false, parent))).filter_map(|(named, parent)| {
                let theirs = loaded.entry(parent.1).or_insert_with(|| united(&self.nodes[parent.1]));
                // Where the sketches cannot tell, the name alone decides.
                let has_values = size > 0.0 || values == Sketch::WITHHELD;
                let fraction = values.fraction_within(theirs).unwrap_or(if named && has_values { 1.0 } else { 0.0 });
                let similarity = fraction * size / (size + parent.0 - fraction * size).max(1.0);
                (fraction >= MIN_CONTAINED).then_some(Match { node: parent.1, is_named: named, similarity })
            });
            if let Some(best) =
                scores.max_by(|a, b| a.is_named.cmp(&b.is_named).then(a.similarity.total_cmp(&b.similarity)))
            {
                self.link(leader, best.node);
            }
        }
    }
}

/// What a column that refers to this table is likely to contain: `user` for `Users`, `compan` for `companies`.
fn stem(table: &str) -> String {
    let name = table.to_lowercase();
    name.strip_suffix("ies").or(name.strip_suffix('s')).unwrap_or(&name).to_owned()
}

fn substrings(text: &str) -> impl Iterator<Item = &str> {
    (0..text.len()).flat_map(move |start| (start + 1..=text.len()).filter_map(move |end| text.get(start..end)))
}
