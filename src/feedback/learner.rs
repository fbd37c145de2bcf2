//! One statement's part in feedback, while it is planned.

use super::fingerprint::{Fingerprint, Naming, has_storage};
use super::store::{self, COUNTS, Label, RACES};
use super::watch::{self, Entrant, Watch};
use super::{notes, versions};
use crate::pg::nodes::{Node, Ptr, items};
use crate::pg::optimizer::{Rel, Root};
use crate::pg::plans::Planned;
use crate::query::{Origin, QueryBlock};
use crate::stats::privacy;
use crate::trace::record;
use cardinal_core::feedback::slots::{self, Owner};
use cardinal_core::feedback::{Planner, Predicate, Signatures, Subject, hash_combine};
use cardinal_core::graph::Graph;
use cardinal_core::relset::RelSet;
use pgrx::pg_sys::{self, Oid, ParamListInfo, Query, RTEKind};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::ffi::CStr;
use std::rc::Rc;
use std::time::Instant;

pub struct Learner {
    owner: Owner,
    now: i64,
    started: Instant,
    parameters: ParamListInfo,
    /// The whole statement, for parts that mean nothing without it.
    context: Subject,
    entrant: Option<Entrant>,
    versions: RefCell<FxHashMap<Oid, u64>>,
    /// The levels that have been asked about.
    pub(super) roots: RefCell<Vec<Root>>,
    /// With the rows that were expected without feedback.
    pub(super) scans: RefCell<FxHashMap<*mut pg_sys::RelOptInfo, (Subject, f64)>>,
    pub(super) joins: RefCell<Vec<Rc<Joins>>>,
    /// The same for the levels that group, cut or multiply their rows.
    pub(super) results: RefCell<Vec<(Root, Subject, f64)>>,
}

/// The joins of one level.
pub struct Joins {
    owner: Owner,
    now: i64,
    pub(super) block: Rc<QueryBlock>,
    signatures: Signatures,
    /// With the rows that were expected without their own feedback.
    pub(super) asked: RefCell<FxHashMap<RelSet, (Subject, f64)>>,
}

fn seen_rows(owner: Owner, subject: Subject, now: i64) -> Option<f64> {
    COUNTS.read(|counts| slots::find(counts, owner, subject, now).map(|count| count.rows))
}

impl Joins {
    /// The rows that a join returned when it last ran.
    pub fn rows(&self, set: RelSet, estimate: f64) -> Option<f64> {
        let subject = self.signatures.of(set)?;
        self.asked.borrow_mut().insert(set, (subject, estimate));
        seen_rows(self.owner, subject, self.now)
    }
}

fn node<T>(pointer: *mut T) -> Option<Node> {
    // SAFETY: callers pass a field of the server's that is null, a node or a list.
    unsafe { Node::new(pointer.cast()) }
}

/// The query of the CTE that an entry reads.
fn body_of(root: Root, entry: Ptr<pg_sys::RangeTblEntry>) -> Option<Node> {
    let level = std::iter::successors(Some(root), |level| level.parent()).nth(entry.ctelevelsup as usize)?;
    // SAFETY: the field is a list of CTEs, and both names are C strings.
    let cte = unsafe {
        items::<pg_sys::CommonTableExpr>(level.query().cteList)
            .find(|cte| CStr::from_ptr(cte.ctename) == CStr::from_ptr(entry.ctename))
    };
    node(cte?.ctequery)
}

/// Whether something above a level's joins changes the number of its rows in a way that has to be estimated.
fn reshapes(root: Root) -> bool {
    let query = root.query();
    let lists = [query.groupClause, query.groupingSets, query.distinctClause];
    let is_computed = |limit| node(limit).is_some_and(|limit| limit.type_ != pg_sys::NodeTag::T_Const);
    query.hasTargetSRFs
        || !query.setOperations.is_null()
        || lists.iter().any(|list| !list.is_null())
        // The level above may have moved a filter on a window function into it.
        || (query.hasWindowFuncs && root.parent().is_some())
        || query.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES
        || [query.limitCount, query.limitOffset].into_iter().any(is_computed)
}

impl Learner {
    /// `may_race` says whether the statement may be left to the server because that is faster.
    pub fn new(query: Ptr<Query>, parameters: ParamListInfo, may_race: bool) -> Learner {
        let mut learner = Learner {
            owner: store::owner(),
            now: store::now(),
            started: Instant::now(),
            parameters,
            context: Subject::default(),
            entrant: None,
            versions: RefCell::default(),
            roots: RefCell::default(),
            scans: RefCell::default(),
            joins: RefCell::default(),
            results: RefCell::default(),
        };
        let mut whole = Fingerprint::new(&|_| None, parameters);
        node(query.raw()).into_iter().for_each(|query| whole.add(query));
        learner.context = Subject { signature: whole.hash, version: learner.version(&whole.tables) };
        if whole.unlearnable {
            // No part can then lean on the whole.
            learner.context.signature = 0;
        } else if may_race {
            let (owner, subject) = (learner.owner, learner.context);
            let race = RACES.read(|races| slots::find(races, owner, subject, learner.now).map(|timed| timed.race));
            let race = race.unwrap_or_default();
            let is_trial = race.wants_trial() && !watch::is_explaining() && !record::is_capturing();
            let side = if is_trial { Planner::Stock } else { race.winner() };
            learner.entrant = Some(Entrant { subject, side, is_trial, shape: 0, label: Label::default() });
        }
        learner
    }

    /// `Some` if the server should plan the statement, with whether that is only a trial.
    pub fn yields(&self) -> Option<bool> {
        self.entrant.filter(|entrant| entrant.side == Planner::Stock).map(|entrant| entrant.is_trial)
    }

    fn version(&self, tables: &[Oid]) -> u64 {
        let mut known = self.versions.borrow_mut();
        let of = |&table: &Oid| *known.entry(table).or_insert_with(|| versions::of(table, self.now));
        tables.iter().map(of).fold(0, u64::wrapping_add)
    }

    fn subject(&self, kind: u64, parts: &[Option<Node>], naming: Naming) -> Option<Subject> {
        let mut print = Fingerprint::new(naming, self.parameters);
        print.word(kind);
        parts.iter().flatten().for_each(|&part| print.add(part));
        if print.unlearnable || (print.needs_context && self.context.signature == 0) {
            return None;
        }
        let own = Subject { signature: print.hash, version: self.version(&print.tables) };
        Some(if print.needs_context { own.and(self.context).sealed(0) } else { own })
    }

    /// What a relation's rows come from, before its filters.
    fn source(&self, root: Root, rel: Rel) -> Option<Subject> {
        let entry = root.entry(rel);
        let of = |parts: &[Option<Node>]| {
            self.subject(hash_combine(entry.rtekind.into(), entry.self_reference.into()), parts, &|_| None)
        };
        match entry.rtekind {
            _ if entry.security_barrier || privacy::is_behind_barrier(root) => None,
            RTEKind::RTE_RELATION if !privacy::may_read(root, rel, &[]) => None,
            RTEKind::RTE_RELATION => {
                let leaves = root.leaves(rel).into_iter().map(|leaf| root.entry(leaf));
                let tables: Vec<Oid> = leaves.filter(|&leaf| has_storage(leaf)).map(|leaf| leaf.relid).collect();
                let signature = hash_combine(entry.relid.to_u32().into(), entry.inh.into());
                Some(of(&[node(entry.tablesample)])?.and(Subject { signature, version: self.version(&tables) }))
            }
            RTEKind::RTE_SUBQUERY if entry.inh => {
                root.children(rel).into_iter().try_fold(of(&[])?, |sum, arm| Some(sum.and(self.relation(root, arm)?)))
            }
            // The planned copy has the filters that were pushed into it.
            RTEKind::RTE_SUBQUERY => of(&[Some(node(rel.subroot()?.parse)?)]),
            RTEKind::RTE_CTE => of(&[Some(body_of(root, entry)?)]),
            RTEKind::RTE_FUNCTION | RTEKind::RTE_TABLEFUNC | RTEKind::RTE_VALUES => {
                of(&[node(entry.functions), node(entry.tablefunc), node(entry.values_lists)])
            }
            _ => None,
        }
    }

    fn relation(&self, root: Root, rel: Rel) -> Option<Subject> {
        let naming = |index: usize| (index == rel.relid as usize).then_some(0);
        let mut filters =
            rel.filters().into_iter().map(|filter| self.subject(0, &[Some(filter.expression())], &naming));
        Some(filters.try_fold(self.source(root, rel)?, |sum, filter| Some(sum.and(filter?)))?.sealed(0))
    }

    /// The rows that a relation returned, after its filters, when it was last read.
    pub fn rows(&self, root: Root, rel: Rel, estimate: f64) -> Option<f64> {
        root.depends_on_role();
        if !self.roots.borrow().contains(&root) {
            self.roots.borrow_mut().push(root);
        }
        let subject = (!rel.is_empty()).then(|| self.relation(root, rel))??;
        self.scans.borrow_mut().insert(rel.raw(), (subject, estimate));
        seen_rows(self.owner, subject, self.now)
    }

    /// Gives a level's final paths the rows that it last returned, if its joins alone do not decide their number.
    pub fn resize_result(&self, root: Root, result: Rel) -> Option<()> {
        let query = root.query();
        if !reshapes(root)
            || query.commandType != pg_sys::CmdType::CMD_SELECT
            || result.is_empty()
            || privacy::is_behind_barrier(root)
        {
            return None;
        }
        root.depends_on_role();
        let (subject, estimate) =
            (self.subject(u64::MAX, &[node(query.raw())], &|_| None)?, result.paths().first()?.rows);
        self.results.borrow_mut().push((root, subject, estimate));
        let rows = seen_rows(self.owner, subject, self.now)?;
        result.paths().iter().for_each(|path| path.set_rows(rows));
        Some(())
    }

    /// For a level whose relations have all been through [`Learner::rows`].
    pub fn joins(&self, block: &Rc<QueryBlock>, graph: &Graph) -> Rc<Joins> {
        let scan = |rel: &Rel| self.scans.borrow().get(&rel.raw()).map(|scan| scan.0);
        let mut signatures = Signatures::new(&block.rels.iter().map(scan).collect::<Vec<_>>());
        let naming = |index: usize| Some(signatures.relations[block.place(index)?]?.signature);
        let edges = graph.edges.iter().zip(&block.origins).map(|(edge, origin)| match origin {
            Origin::Class(_, members) => {
                let subjects = members.iter().map(|member| self.subject(0, &[Some(member.0)], &naming));
                Predicate::Equal(edge.terms.iter().map(|term| term.rels).zip(subjects).collect())
            }
            Origin::Clause(clause) => Predicate::Condition(
                edge.rels,
                self.subject(edge.after_join.into(), &[Some(clause.expression())], &naming),
            ),
        });
        let specials = graph.specials.iter().map(|join| {
            let kind = signatures.of(join.min_right).map(|right| right.sealed(join.kind as u64));
            Predicate::Condition(join.min_left | join.min_right, kind)
        });
        signatures.predicates = edges.chain(specials).collect();
        let (owner, now) = (self.owner, self.now);
        let joins = Rc::new(Joins { owner, now, block: block.clone(), signatures, asked: RefCell::default() });
        self.joins.borrow_mut().push(joins.clone());
        joins
    }

    /// Arranges for the plan's executions to be counted and timed.
    pub fn watch(&self, planned: Planned) {
        // A run for `compare` is slowed by its own timers.
        let entrant = self.entrant.filter(|_| !record::is_capturing()).map(|entrant| {
            let scanned = planned.nodes().into_iter().filter_map(|plan| planned.entry(plan.scanned()?));
            // SAFETY: every entry has an `eref` with a name.
            let mut names: Vec<&[u8]> =
                scanned.map(|entry| unsafe { CStr::from_ptr((*entry.eref).aliasname) }.to_bytes()).collect();
            names.sort_unstable();
            Entrant { shape: planned.shape(|plan| Some(plan.type_ as u64)), label: Label::of(names), ..entrant }
        });
        let notes = notes::of_plan(self, planned);
        if entrant.is_some() || !notes.is_empty() {
            let planning_ms = (self.started.elapsed().as_secs_f64() * 1e3).into();
            watch::attach(planned, Watch { owner: self.owner, notes, entrant, planning_ms });
        }
    }
}
