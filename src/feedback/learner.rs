//! One statement's part in feedback, while it is planned.

use super::fingerprint::{Fingerprint, Name, Naming, has_storage};
use super::store::{self, COUNTS};
use super::{RowCounts, corrections, plan_nodes, versions};
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Rel, Root};
use crate::pg::parameters::Parameters;
use crate::pg::plans::Planned;
use crate::pg::query::Query;
use crate::pg::session;
use crate::query::{Origin, QueryBlock};
use crate::stats::privacy;
use cardinal_core::estimate::Sources;
use cardinal_core::feedback::correction::SubPlan;
use cardinal_core::feedback::slots::{self, Owner};
use cardinal_core::feedback::{Described, Predicate, Signatures, Subject, hash_combine};
use cardinal_core::graph::Graph;
use cardinal_core::relset::RelSet;
use pgrx::pg_sys::{self, Oid, RTEKind};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// The kinds of subject that have no number of the server's.
const EXPRESSION: u64 = 0;
const BLOCK_RESULT: u64 = u64::MAX;

/// A scan, a join or a block's result, with the rows that were expected without its own feedback.
#[derive(Clone, Copy)]
pub(super) struct FirstEstimate {
    pub described: Described,
    pub rows: f64,
    /// What feedback made of them.
    pub better: Option<(f64, Sources)>,
}

impl FirstEstimate {
    /// The rows when it last ran are best. Failing those, the learned correction may have something.
    fn new(owner: Owner, described: Described, rows: f64, now: i64) -> FirstEstimate {
        let seen = COUNTS.read(|counts| slots::find(counts, owner, described.subject, now).map(|count| count.rows));
        let learned = || Some((corrections::predict(owner, &described, rows, now)?, Sources::LEARNED));
        FirstEstimate { described, rows, better: seen.map(|rows| (rows, Sources::FEEDBACK)).or_else(learned) }
    }

    /// As an input of joins. Their estimates have other errors once this one's is corrected, and so are of other shapes.
    fn as_input(&self) -> Described {
        Described { sub_plan: self.described.sub_plan.sealed(self.better.is_some().into()), ..self.described }
    }
}

pub struct Learner {
    pub owner: Owner,
    pub now: i64,
    /// The whole statement, for parts that mean nothing without it. `None` if nothing may be learned of the whole.
    pub statement: Option<Described>,
    parameters: Option<Parameters>,
    versions: RefCell<FxHashMap<Oid, u64>>,
    /// The query blocks that have been asked about.
    pub(super) roots: RefCell<Vec<Root>>,
    pub(super) scans: RefCell<FxHashMap<Rel, FirstEstimate>>,
    pub(super) joins: RefCell<Vec<Rc<BlockJoins>>>,
    /// Of the blocks that group, cut or multiply their rows.
    pub(super) results: RefCell<Vec<(Root, FirstEstimate)>>,
}

/// The joins of one block.
pub struct BlockJoins {
    owner: Owner,
    now: i64,
    pub(super) block: Rc<QueryBlock>,
    signatures: Signatures,
    pub(super) asked: RefCell<FxHashMap<RelSet, FirstEstimate>>,
}

impl BlockJoins {
    /// A join's rows, if executions know better than the estimate.
    pub fn rows(&self, set: RelSet, estimate: f64) -> Option<(f64, Sources)> {
        let first = FirstEstimate::new(self.owner, self.signatures.of(set)?, estimate, self.now);
        self.asked.borrow_mut().insert(set, first);
        first.better
    }
}

/// The query of the CTE that an entry reads.
fn body_of(root: Root, entry: Ptr<pg_sys::RangeTblEntry>) -> Option<Node> {
    let block = std::iter::successors(Some(root), |block| block.parent()).nth(entry.ctelevelsup as usize)?;
    Some(block.query().cte_named_by(entry)?.query().to_node())
}

/// Whether something above a block's joins changes the number of its rows in a way that has to be estimated.
fn reshapes(root: Root) -> bool {
    let query = root.query();
    let lists = [query.groupClause, query.groupingSets, query.distinctClause];
    query.hasTargetSRFs
        || !query.setOperations.is_null()
        || lists.iter().any(|list| !list.is_null())
        // The block above may have moved a filter on a window function into it.
        || (query.hasWindowFuncs && root.parent().is_some())
        || query.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES
        || query.limits().any(|limit| limit.type_ != pg_sys::NodeTag::T_Const)
}

impl Learner {
    pub fn new(query: Query, parameters: Option<Parameters>) -> Learner {
        let mut learner = Learner {
            owner: store::owner(),
            now: session::now(),
            statement: None,
            parameters,
            versions: RefCell::default(),
            roots: RefCell::default(),
            scans: RefCell::default(),
            joins: RefCell::default(),
            results: RefCell::default(),
        };
        let mut whole = Fingerprint::new(&|_| None, parameters);
        whole.add(query.to_node());
        learner.statement = (!whole.unlearnable).then(|| learner.describe(&whole));
        learner
    }

    fn describe(&self, print: &Fingerprint) -> Described {
        let subject = Subject { signature: print.hash, version: self.version(&print.tables) };
        Described { subject, sub_plan: SubPlan::of_part(print.shape, &print.constants) }
    }

    fn version(&self, tables: &[Oid]) -> u64 {
        let mut known = self.versions.borrow_mut();
        let of = |&table: &Oid| *known.entry(table).or_insert_with(|| versions::of(table, self.now));
        tables.iter().map(of).fold(0, u64::wrapping_add)
    }

    fn subject(&self, kind: u64, parts: &[Node], naming: Naming) -> Option<Described> {
        let mut print = Fingerprint::new(naming, self.parameters);
        print.word(kind);
        for &part in parts {
            print.add(part);
        }
        if print.unlearnable {
            return None;
        }
        let context = if print.needs_context { Some(self.statement?) } else { None };
        let own = self.describe(&print);
        Some(context.map_or(own, |statement| own.and(statement).sealed(0)))
    }

    /// What a relation's rows come from, before its filters.
    fn source(&self, root: Root, rel: Rel) -> Option<Described> {
        let entry = root.entry(rel);
        let of = |parts: &[Node]| {
            self.subject(hash_combine(entry.rtekind.into(), entry.self_reference.into()), parts, &|_| None)
        };
        match entry.rtekind {
            _ if entry.security_barrier || privacy::is_behind_barrier(root) => None,
            RTEKind::RTE_RELATION if !privacy::may_read(root, rel, &[]) => None,
            RTEKind::RTE_RELATION => {
                let leaves = root.leaves(rel).into_iter().map(|leaf| root.entry(leaf));
                let tables: Vec<Oid> = leaves.filter(|&leaf| has_storage(leaf)).map(|leaf| leaf.relid).collect();
                let signature = hash_combine(entry.relid.to_u32().into(), entry.inh.into());
                let subject = Subject { signature, version: self.version(&tables) };
                Some(of(&entry.row_sources())?.and(Described { subject, sub_plan: SubPlan::of_part(signature, &[]) }))
            }
            RTEKind::RTE_SUBQUERY if entry.inh => {
                root.children(rel).into_iter().try_fold(of(&[])?, |sum, arm| Some(sum.and(self.relation(root, arm)?)))
            }
            // The planned copy has the filters that were pushed into it.
            RTEKind::RTE_SUBQUERY => of(&[rel.subroot()?.query().to_node()]),
            RTEKind::RTE_CTE => of(&[body_of(root, entry)?]),
            RTEKind::RTE_FUNCTION | RTEKind::RTE_TABLEFUNC | RTEKind::RTE_VALUES => of(&entry.row_sources()),
            _ => None,
        }
    }

    fn relation(&self, root: Root, rel: Rel) -> Option<Described> {
        let naming = |index: usize| (index == rel.relid as usize).then(Name::default);
        let mut filters =
            rel.filters().into_iter().map(|filter| self.subject(EXPRESSION, &[filter.expression()], &naming));
        Some(filters.try_fold(self.source(root, rel)?, |sum, filter| Some(sum.and(filter?)))?.sealed(0))
    }

    /// A relation's rows after its filters, if executions know better than the estimate.
    pub fn rows(&self, root: Root, rel: Rel, estimate: f64) -> Option<(f64, Sources)> {
        root.depends_on_role();
        if !self.roots.borrow().contains(&root) {
            self.roots.borrow_mut().push(root);
        }
        if rel.is_empty() {
            return None;
        }
        let first = FirstEstimate::new(self.owner, self.relation(root, rel)?, estimate, self.now);
        self.scans.borrow_mut().insert(rel, first);
        first.better
    }

    /// Gives a block's final paths the rows that it last returned, if its joins alone do not decide their number.
    pub fn resize_result(&self, root: Root, result: Rel) {
        if let Some(rows) = self.result_rows(root, result) {
            for path in result.paths() {
                path.set_rows(rows);
            }
        }
    }

    fn result_rows(&self, root: Root, result: Rel) -> Option<f64> {
        let query = root.query();
        let is_select = query.commandType == pg_sys::CmdType::CMD_SELECT;
        if !reshapes(root) || !is_select || result.is_empty() || privacy::is_behind_barrier(root) {
            return None;
        }
        root.depends_on_role();
        let described = self.subject(BLOCK_RESULT, &[query.to_node()], &|_| None)?;
        let first = FirstEstimate::new(self.owner, described, result.paths().first()?.rows, self.now);
        self.results.borrow_mut().push((root, first));
        first.better.map(|(rows, _)| rows.round())
    }

    /// For a block whose relations have all been through [`Learner::rows`].
    pub fn joins(&self, block: &Rc<QueryBlock>, graph: &Graph) -> Rc<BlockJoins> {
        let scan = |rel: &Rel| self.scans.borrow().get(rel).map(FirstEstimate::as_input);
        let mut signatures = Signatures::new(&block.rels.iter().map(scan).collect::<Vec<_>>());
        let naming = |index: usize| {
            let relation = signatures.relations[block.place(index)?]?;
            Some(Name { hash: relation.subject.signature, shape: relation.shape().signature })
        };
        let edges = graph.edges.iter().zip(&block.origins).map(|(edge, origin)| match origin {
            Origin::Class(_, members) => {
                let subjects = members.iter().map(|member| self.subject(EXPRESSION, &[member.0], &naming));
                Predicate::Equal(edge.terms.iter().map(|term| term.rels).zip(subjects).collect())
            }
            Origin::Clause(clause) => Predicate::Condition(
                edge.rels,
                self.subject(edge.after_join.into(), &[clause.expression()], &naming).map(Box::new),
            ),
        });
        let specials = graph.specials.iter().map(|join| {
            let kind = signatures.of(join.min_right).map(|right| right.sealed(join.kind as u64));
            Predicate::Condition(join.min_left | join.min_right, kind.map(Box::new))
        });
        signatures.predicates = edges.chain(specials).collect();
        let (owner, now) = (self.owner, self.now);
        let joins = Rc::new(BlockJoins { owner, now, block: block.clone(), signatures, asked: RefCell::default() });
        self.joins.borrow_mut().push(joins.clone());
        joins
    }

    /// What the executions of the finished plan are to count.
    pub fn counts_for(&self, planned: Planned) -> RowCounts {
        RowCounts { owner: self.owner, nodes: plan_nodes::find(self, planned) }
    }
}
