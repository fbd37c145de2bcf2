//! One table or subquery of a query, with the sample that describes it.

use super::expression::Input;
use super::listed::Listed;
use super::policy::{self, Shown};
use super::{Budget, Derived};
use crate::pg::counters;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Clause, Rel, Root};
use crate::settings;
use crate::stats::privacy::{self, Policy};
use crate::stats::synopsis::{self, Synopsis};
use cardinal_core::estimate::{Selection, Sources};
use cardinal_core::histogram::Histogram;
use cardinal_core::synopsis::{Column, Key, Weights};
use pgrx::pg_sys;
use std::rc::Rc;

/// The server's own row count is itself an estimate. Within this fraction of ours it is taken to mean no change.
pub const COUNT_NOISE: f64 = 0.03;

/// Once a table is this many times its sampled size, a few of its pages say more about it than the old sample does.
const MAX_GROWTH: f64 = 4.0;

/// This many children's synopses may always be merged. Each further one costs about as much as so many operators.
const ALWAYS_MERGED: usize = 128;
const OPERATORS_PER_CHILD: f64 = 200.0;

/// A table of this many pages is sampled anew in a few hundred microseconds.
const FEW_PAGES: u32 = 8;

fn is_never_analyzed(table: pg_sys::Oid) -> bool {
    // SAFETY: the table is locked, and an open relation has its pg_class row.
    unsafe { (*pgrx::PgRelation::open(table).rd_rel).reltuples < 0.0 }
}

/// The size of a table now, or of a parent's children together.
#[derive(Default)]
struct Size {
    /// The rows that the server has counted.
    rows: f64,
    pages: u64,
    /// The pages of tables whose rows it has not counted. It guesses at least ten for those, even if they are empty.
    uncounted_pages: f64,
}

impl Size {
    fn of(root: Root, tables: &[Rel]) -> Size {
        let mut size = Size::default();
        for &table in tables {
            let relid = root.entry(table).relid;
            if is_never_analyzed(relid)
                && let Some(pages) = synopsis::pages_now(relid)
            {
                size.pages += u64::from(pages);
                size.uncounted_pages += f64::from(pages);
            } else {
                size.rows += table.tuples;
                size.pages += u64::from(table.pages);
            }
        }
        size
    }

    /// This size over the size when the synopsis was built.
    fn growth_since(&self, synopsis: &Synopsis) -> f64 {
        let growth = self.rows / synopsis.rows() + self.uncounted_pages / f64::from(synopsis.pages().max(1));
        let is_unchanged = self.pages == u64::from(synopsis.pages()) && (growth - 1.0).abs() < COUNT_NOISE;
        if is_unchanged { 1.0 } else { growth }
    }
}

/// Some columns where they are stored.
pub(super) struct StoredColumns<'a> {
    pub table: &'a SampledTable,
    pub synopsis: &'a Synopsis,
    /// Their numbers in that table.
    pub columns: Vec<i16>,
}

#[derive(Clone)]
enum Content {
    Stored(Rc<Synopsis>),
    Derived(Rc<Derived>),
    Listed(Rc<Listed>),
}

#[derive(Clone)]
pub struct SampledTable {
    pub root: Root,
    pub rel: Rel,
    content: Content,
    pub weights: Rc<Weights>,
    /// The table's size now, over its size when it was sampled.
    pub growth: f64,
    pub source: Sources,
    /// Whether the user may read every column.
    all_readable: bool,
    /// The conditions that all its sampled rows have passed, and the fraction of the table that these show.
    policy: Vec<Node>,
    pub shown: f64,
}

/// Some pages of a table, read while planning.
pub struct PageSample {
    /// `None` if they have no live row.
    pub table: Option<SampledTable>,
    /// The fraction of the sampled range that one page stands for; 0 if all were read.
    pub fraction_per_page: f64,
}

impl SampledTable {
    /// `None` if nothing describes the relation, or the user may read none of it.
    pub fn open(root: Root, rel: Rel, budget: Budget) -> Option<SampledTable> {
        let entry = root.entry(rel);
        if entry.rtekind != pg_sys::RTEKind::RTE_RELATION || !entry.tablesample.is_null() {
            return None;
        }
        let policy = Policy::of(root, rel)?;
        let all_readable = privacy::is_granted(root, rel, &[]);
        if !all_readable && !(1..=rel.max_attr).any(|column| privacy::is_granted(root, rel, &[column])) {
            return None;
        }
        let open =
            |lookup| Some(SampledTable { all_readable, ..SampledTable::of_all_rows(root, rel, lookup, budget)? });
        if policy.hides_nothing() {
            return open(synopsis::lookup);
        }
        // Row security may read columns that the user may not.
        let even = SampledTable::of_all_rows(root, rel, synopsis::even, budget)?;
        let mut table = SampledTable { all_readable, ..even.passing(&policy.row_security, budget)? };
        table = table.passing(policy.barrier.as_deref().unwrap_or_default(), budget)?;
        if !table.is_under_policy() {
            table = open(synopsis::lookup)?;
        }
        table.policy = policy.row_security.into_iter().chain(policy.barrier.into_iter().flatten()).collect();
        Some(table)
    }

    /// With only the sampled rows that pass a policy's conditions. `None` if those cannot be run, or no row passes.
    fn passing(self, conditions: &[Node], budget: Budget) -> Option<SampledTable> {
        let Content::Stored(whole) = &self.content else { return None };
        if conditions.is_empty() {
            return Some(self);
        }
        let Shown::Rows(visible) = policy::apply(&self, whole, conditions, budget)? else { return Some(self) };
        let weights = visible.weights().filter(|_| visible.sample_rows() > 0)?;
        let shown = self.shown * visible.rows() / whole.rows();
        Some(SampledTable {
            content: Content::Stored(visible),
            weights,
            shown,
            source: self.source | Sources::POLICY,
            ..self
        })
    }

    /// It checks no privilege. `lookup` gives a table's synopsis.
    fn of_all_rows(
        root: Root,
        rel: Rel,
        lookup: fn(pg_sys::Oid) -> Option<Rc<Synopsis>>,
        budget: Budget,
    ) -> Option<SampledTable> {
        let entry = root.entry(rel);
        let leaves = root.leaves(rel);
        if !leaves.iter().all(|&leaf| privacy::reaches_same_rows(root, leaf)) {
            return None;
        }
        let max_pages = if settings::PLAN_TIME_SAMPLING.get() { budget.pages() } else { 0 };
        let stored = if !entry.inh {
            lookup(entry.relid)
        } else if leaves.len() <= ALWAYS_MERGED + (budget.operators / OPERATORS_PER_CHILD) as usize {
            let children: Vec<_> = leaves.iter().map(|&leaf| root.entry(leaf).relid).collect();
            synopsis::merged(entry.relid, &children, lookup, max_pages)
        } else {
            None
        };
        let size = Size::of(root, &leaves);
        let growth = |synopsis: &Synopsis| if rel.fdwroutine.is_null() { size.growth_since(synopsis) } else { 1.0 };
        let is_outgrown = stored.as_deref().map_or_else(
            || is_never_analyzed(entry.relid),
            |stored| stored.sample_rows() == 0 || growth(stored) > MAX_GROWTH,
        );
        let reads_pages = is_outgrown && !entry.inh && max_pages > 0;
        let transient = if reads_pages { synopsis::transient(entry.relid, 0, max_pages) } else { None };
        let (growth, source) = if transient.is_some() {
            (1.0, Sources::PAGE_SAMPLE)
        } else {
            (growth(stored.as_deref()?), Sources::SYNOPSIS)
        };
        let synopsis = transient.or(stored).filter(|synopsis| synopsis.sample_rows() > 0 && growth > 0.0)?;
        let weights = synopsis.weights()?;
        Some(SampledTable::new(root, rel, Content::Stored(synopsis), weights, growth, source))
    }

    fn new(root: Root, rel: Rel, content: Content, weights: Rc<Weights>, growth: f64, source: Sources) -> SampledTable {
        SampledTable { root, rel, content, weights, growth, source, all_readable: true, policy: Vec::new(), shown: 1.0 }
    }

    /// A subquery. Its columns come from sampled tables, each of which checks who may read it.
    pub fn derived(root: Root, rel: Rel, derived: Derived) -> SampledTable {
        let weights = derived.weights.clone();
        let growth = derived.growth();
        let source = derived.source();
        SampledTable::new(root, rel, Content::Derived(Rc::new(derived)), weights, growth, source)
    }

    /// A `VALUES` list, or a function of constants.
    pub fn listed(root: Root, rel: Rel) -> Option<SampledTable> {
        Some(SampledTable::of_listed(root, rel, Listed::of(root, rel)?, Sources::CONSTANTS))
    }

    pub(super) fn of_listed(root: Root, rel: Rel, listed: Listed, source: Sources) -> SampledTable {
        let weights = listed.weights.clone();
        let growth = listed.rows / weights.weights.iter().copied().map(f64::from).sum::<f64>();
        SampledTable::new(root, rel, Content::Listed(Rc::new(listed)), weights, growth, source)
    }

    fn may_read(&self, columns: &[i16]) -> bool {
        self.all_readable || privacy::is_granted(self.root, self.rel, columns)
    }

    /// Whether it has only the rows that a policy shows, or is made from such a sample.
    pub fn is_under_policy(&self) -> bool {
        self.source.contains(Sources::POLICY)
    }

    /// Whether a filter is a part of the policy, and so has been applied.
    pub fn has_passed(&self, filter: Clause) -> bool {
        self.policy.iter().any(|condition| condition.equals(filter.expression()))
    }

    /// The stored synopsis of a single table whose pages may be read.
    fn own_synopsis(&self) -> Option<&Synopsis> {
        let Content::Stored(synopsis) = &self.content else { return None };
        let is_own =
            self.source == Sources::SYNOPSIS && !self.root.entry(self.rel).inh && self.rel.fdwroutine.is_null();
        (is_own && self.all_readable && settings::PLAN_TIME_SAMPLING.get()).then_some(synopsis)
    }

    /// About the fraction of its rows that have been deleted or replaced lately.
    pub fn dead_fraction(&self) -> Option<f64> {
        self.own_synopsis().map(|synopsis| counters::dead_rows(self.root.entry(self.rel).relid) / synopsis.rows())
    }

    /// A small table as it is now. A few new rows often fit into its last page, and so leave no other trace.
    pub fn reread(&self) -> Option<SampledTable> {
        if self.rel.pages > FEW_PAGES {
            return None;
        }
        self.page_sample(false, FEW_PAGES)?.table
    }

    /// The rows that it has gained since it was sampled.
    pub fn new_rows(&self) -> f64 {
        self.rows() * (1.0 - 1.0 / self.growth).max(0.0)
    }

    /// Of a sample of only some pages: each sampled row's page, and the pages that one of them stands for.
    pub(super) fn pages(&self) -> Option<(&[u32], f32)> {
        let Content::Stored(synopsis) = &self.content else { return None };
        let weight = synopsis.pages() as f32 / synopsis.pages_read().max(1) as f32;
        Some((synopsis.page_of_rows().filter(|_| weight > 1.0)?, weight))
    }

    /// How many rows may pass a filter that no sampled row passes. They may fill whole pages that were not read.
    pub fn missable_rows(&self) -> f64 {
        match &self.content {
            _ if self.is_whole() => 0.0,
            Content::Stored(synopsis)
                if self.source.contains(Sources::PAGE_SAMPLE) && synopsis.pages_read() < synopsis.pages() =>
            {
                self.rows() / f64::from(synopsis.pages_read())
            }
            _ => self.rows() / self.sample_rows() as f64,
        }
    }

    /// Samples the table as it is now; or `only_new` pages, which it has gained since its synopsis was built.
    pub fn page_sample(&self, only_new: bool, max_pages: u32) -> Option<PageSample> {
        let first_page = self.own_synopsis().map(|synopsis| if only_new { synopsis.pages() } else { 0 })?;
        let transient = synopsis::transient(self.root.entry(self.rel).relid, first_page, max_pages)?;
        let fraction_per_page = if transient.pages() > max_pages { 1.0 / f64::from(max_pages) } else { 0.0 };
        let table = transient.weights().filter(|_| transient.sample_rows() > 0).map(|weights| SampledTable {
            content: Content::Stored(transient),
            weights,
            growth: 1.0,
            source: Sources::PAGE_SAMPLE,
            ..self.clone()
        });
        Some(PageSample { table, fraction_per_page })
    }

    /// Whether its rows may be read through an index, or lead into another table's, while the query is planned.
    pub fn can_read_rows(&self) -> bool {
        matches!(self.content, Content::Stored(_))
            && self.all_readable
            && settings::PLAN_TIME_SAMPLING.get()
            && self.rel.fdwroutine.is_null()
            && !self.is_under_policy()
    }

    pub fn column(&self, column: i16) -> Option<Rc<Column>> {
        match &self.content {
            Content::Stored(synopsis) => self.may_read(&[column]).then(|| synopsis.column(column))?,
            Content::Derived(derived) => derived.column(column),
            Content::Listed(listed) => listed.column(column),
        }
    }

    /// The column that a `Var` names, if it is this table's and holds values of that type. A function that the server
    /// has run while planning may have altered the table since the query was parsed.
    pub(super) fn column_of(&self, var: Ptr<pg_sys::Var>) -> Option<Rc<Column>> {
        let has_other_type = || {
            let stored = self.stored(&[var.varattno]);
            stored.is_some_and(|stored| stored.synopsis.column_type(stored.columns[0]) != Some(var.vartype))
        };
        if var.varno as u32 != self.rel.relid || has_other_type() {
            return None;
        }
        self.column(var.varattno)
    }

    pub(super) fn input(&self, var: Ptr<pg_sys::Var>) -> Option<Input> {
        Some(Input { is_under_policy: self.is_under_policy(), ..Input::of(self.column_of(var)?) })
    }

    /// The table and the synopsis that hold these columns for the same sampled rows, and their numbers there.
    pub(super) fn stored(&self, columns: &[i16]) -> Option<StoredColumns<'_>> {
        match &self.content {
            Content::Stored(synopsis) => {
                self.may_read(columns).then(|| StoredColumns { table: self, synopsis, columns: columns.to_vec() })
            }
            Content::Derived(derived) => derived.passed_on(columns).and_then(|(table, columns)| table.stored(&columns)),
            Content::Listed(_) => None,
        }
    }

    /// Whether its rows are a few of the groups of `other`, found in that table's own sample.
    pub(super) fn has_few_groups_of(&self, other: &SampledTable) -> bool {
        matches!(&self.content, Content::Derived(derived) if derived.has_few_groups_of(&other.weights))
    }

    /// Its sampled rows before any filter.
    pub fn all(&self) -> Selection {
        match &self.content {
            Content::Stored(_) | Content::Listed(_) => Selection::all(self.sample_rows()),
            Content::Derived(derived) => derived.all(),
        }
    }

    pub(super) fn histogram(&self, column: i16) -> Option<Rc<Histogram>> {
        let Content::Stored(synopsis) = &self.content else { return None };
        self.may_read(&[column]).then(|| synopsis.histogram(column))?
    }

    /// A column's distinct values now, NULL aside, going by the full pass's count.
    pub fn distinct(&self, column: i16) -> Option<f64> {
        /// A column with more distinct values per row than this is taken to gain more as the table grows.
        const GROWING_FRACTION: f64 = 0.1;
        let Content::Stored(synopsis) = &self.content else { return None };
        let count = synopsis.distinct(self.root.entry(self.rel).relid, column).filter(|_| self.may_read(&[column]))?;
        let growth = if count > GROWING_FRACTION * synopsis.rows() { self.growth } else { 1.0 };
        Some((count * growth).min(self.rows()).max(1.0))
    }

    /// The table's rows now, as far as a policy shows them.
    pub fn rows(&self) -> f64 {
        match &self.content {
            Content::Stored(synopsis) => synopsis.rows() * self.growth,
            Content::Derived(derived) => derived.rows,
            Content::Listed(listed) => listed.rows,
        }
    }

    pub fn sample_rows(&self) -> usize {
        self.weights.weights.len()
    }

    /// Whether every row was in the sample when it was taken.
    pub fn is_whole(&self) -> bool {
        match &self.content {
            Content::Stored(synopsis) => self.sample_rows() as f64 >= synopsis.rows(),
            Content::Derived(derived) => derived.is_whole,
            Content::Listed(_) => self.weights.weights.iter().all(|&weight| weight <= 1.0),
        }
    }

    /// The fraction of a key's rows that lie on another page than the row before, if these columns are a key.
    pub fn scatter(&self, columns: &[i16]) -> Option<f64> {
        let Content::Stored(synopsis) = &self.content else { return None };
        Some(synopsis.key(synopsis.keys().iter().position(|key| key.columns == columns)?)?.scatter)
    }

    /// The stored key on these columns, in any order.
    pub(super) fn stored_key(&self, columns: &[i16]) -> Option<Rc<Key>> {
        let StoredColumns { synopsis, columns, .. } = self.stored(columns)?;
        let is_same = |key: &[i16]| key.len() == columns.len() && key.iter().all(|column| columns.contains(column));
        synopsis.key(synopsis.keys().iter().position(|key| is_same(&key.columns))?)
    }

    /// The distinct values of a key as the full pass counted them, NULL among them, and the rows that it then had.
    pub fn counted_values(&self, columns: &[i16]) -> Option<(f64, f64)> {
        /// The counts are rounded, so a key with this fraction of the rows has them all.
        const ALL_ROWS: f64 = 0.999;
        let key = self.stored_key(columns)?;
        let synopsis = self.stored(columns)?.synopsis;
        let heavy = key.heavy.rows.iter().map(|&rows| f64::from(rows)).filter(|&rows| rows > 0.0);
        let has_nulls = key.tail_rows + heavy.clone().sum::<f64>() < ALL_ROWS * synopsis.rows();
        // A composite key is NULL as soon as one column is, which hides how many groups those rows make.
        (!has_nulls || columns.len() == 1)
            .then(|| (key.tail_values + heavy.count() as f64 + f64::from(has_nulls), synopsis.rows()))
    }
}
