//! Describes the relations to be joined for the core's search: each one's rows, and the ways to read it.

use super::block::BlockPaths;
use crate::estimate::scan::table::Table;
use crate::paths::scan::access::{self, AccessPath, CostedAccess};
use crate::paths::scan::candidates::IndexCandidate;
use crate::paths::scan::costing::ScanCosting;
use crate::paths::scan::index_access::IndexAccess;
use crate::paths::{Context, operators};
use crate::pg::optimizer::{Index, Path, Rel};
use crate::settings;
use cardinal_core::Rows;
use cardinal_core::cost::{CostModel, IndexMethod};
use cardinal_core::estimate::{Estimate, Sources};
use cardinal_core::graph::EdgeId;
use cardinal_core::relset::RelSet;
use cardinal_core::search::{Access, Input, Order, Parameterization, ParameterizedScan};

/// With this correlation a table is as good as stored in an index's order.
const CLUSTERED: f64 = 0.98;

/// How far off the server's rows are taken to be, for a join that its own search has made.
const STOCK_JOIN_UNCERTAINTY: f64 = 2.0;

/// What the core knows by a tag.
#[derive(Clone, Copy)]
pub struct TaggedAccess {
    pub rel: Rel,
    pub access: AccessPath,
}

/// What makes two parameterized paths the same but for their parameterizing relations.
#[derive(PartialEq)]
struct ScanShape {
    index: Index,
    /// Each index column that takes a parameter, and from which edge.
    edges: Vec<(i16, EdgeId)>,
    clauses: usize,
}

pub struct InputReader<'a> {
    context: Context<'a>,
    block: &'a BlockPaths,
    model: &'a dyn CostModel,
    /// By tag.
    pub accesses: Vec<TaggedAccess>,
}

/// A path of the server's, with its figures.
fn existing(rel: Rel, path: Path) -> CostedAccess {
    let processes = if path.is_partial() { rel.rows / path.rows } else { 1.0 };
    CostedAccess { access: AccessPath::Existing(path), cost: path.cost(), rows: path.rows * processes }
}

impl<'a> InputReader<'a> {
    pub fn new(context: Context<'a>, block: &'a BlockPaths, model: &'a dyn CostModel) -> InputReader<'a> {
        InputReader { context, block, model, accesses: Vec::new() }
    }

    pub fn read(&mut self, rel: Rel) -> Input {
        let block = self.block;
        let rels = block.set_of(rel);
        let estimate = match block.size_of(rels) {
            Some(size) => size.estimate,
            None => Estimate::new(Rows::new(rel.rows), STOCK_JOIN_UNCERTAINTY, Rows::UNBOUNDED, Sources::POSTGRES),
        };
        let mut input = Input { rels, estimate, ..Input::default() };
        let rule = self.context.estimation.hints.scan_rule(block.root(), rel);
        let table = rels.only().map(|at| &block.tables[at]);
        let candidates = rels.only().and_then(|at| block.candidates[at].as_deref());
        let all = match (table, candidates) {
            (Some(table), Some(candidates)) if access::is_plain(table, &rule) => {
                let costing = ScanCosting::new(table, &rule, self.model);
                let mut all = costing.other_scans();
                input.parameterized_scans = self.read_candidates(rel, &costing, candidates, &mut all);
                self.add_own_scans(table, candidates, &mut all);
                all
            }
            _ => rel.all_paths().into_iter().map(|path| existing(rel, path)).collect(),
        };
        let stored_order = self.stored_order(candidates.unwrap_or_default());
        for CostedAccess { access, cost, rows } in all {
            input.accesses.push(Access {
                tag: self.tag(rel, access),
                cost,
                rows,
                order: block.query.order(access.order()),
                likely_order: if matches!(access, AccessPath::Sequential { .. }) { stored_order } else { Order::NONE },
                requires: block.query.set(access.parameters()),
                workers: access.workers(),
                parallel_safe: match access {
                    AccessPath::Existing(path) => path.parallel_safe,
                    _ => rel.consider_parallel,
                },
            });
        }
        input
    }

    fn add_own_scans(&self, table: &Table, candidates: &[IndexCandidate], all: &mut Vec<CostedAccess>) {
        let whole = all.iter().filter(|it| it.access.parameters().is_empty());
        let cheapest = whole.map(|it| it.cost.total).fold(f64::MAX, f64::min);
        let own = operators::scans(self.context, table, candidates, self.model, cheapest);
        all.retain(|_| own.is_empty() || !settings::FORCE_OPERATORS.get());
        all.extend(own.into_iter().map(|path| existing(table.rel, path)));
    }

    fn tag(&mut self, rel: Rel, access: AccessPath) -> u32 {
        self.accesses.push(TaggedAccess { rel, access });
        self.accesses.len() as u32 - 1
    }

    /// The order that the table lies in, as far as an index tells.
    fn stored_order(&self, candidates: &[IndexCandidate]) -> Order {
        let clustered = candidates.iter().find(|it| it.stock.correlation > CLUSTERED && !it.order().is_none());
        clustered.map_or(Order::NONE, |candidate| self.block.query.order(candidate.order()).prefix(1))
    }

    /// Returns the candidates that take their keys over edges, which the search costs itself, and adds the rest to `all`.
    fn read_candidates(
        &mut self,
        rel: Rel,
        costing: &ScanCosting,
        candidates: &[IndexCandidate],
        all: &mut Vec<CostedAccess>,
    ) -> Vec<ParameterizedScan> {
        let mut scans: Vec<(ScanShape, ParameterizedScan)> = Vec::new();
        for candidate in candidates {
            let Some(shape) = self.shape(candidate, rel) else {
                costing.add_index_scans(&costing.describe(candidate), all);
                continue;
            };
            let access = AccessPath::Index { candidate: *candidate, method: IndexMethod::Plain, workers: 0 };
            let parameterization =
                Parameterization { rels: self.block.query.set(access.parameters()), tag: self.tag(rel, access) };
            if let Some((_, scan)) = scans.iter_mut().find(|(known, _)| *known == shape) {
                scan.parameterizations.push(parameterization);
                continue;
            }
            let IndexAccess { scan, index, methods, own_selectivity, unique, .. } = costing.describe(candidate);
            if methods.is_empty() {
                continue;
            }
            let scan = ParameterizedScan {
                edges: shape.edges.iter().map(|&(_, edge)| edge).collect(),
                parameterizations: vec![parameterization],
                methods: methods.into(),
                scan,
                index,
                kept: own_selectivity.get(),
                unique,
                parallel_safe: rel.consider_parallel,
            };
            scans.push((shape, scan));
        }
        scans.into_iter().map(|(_, scan)| self.ranked(scan)).collect()
    }

    /// `None` unless the candidate takes parameters, and all of them over edges.
    fn shape(&self, candidate: &IndexCandidate, rel: Rel) -> Option<ScanShape> {
        if !candidate.is_parameterized() {
            return None;
        }
        let filters = rel.filters();
        let used = candidate.path.clauses();
        let mut edges = Vec::new();
        for used in used.iter().filter(|used| !filters.contains(&used.clause())) {
            edges.push((used.indexcol, self.block.query.edge_of(used.clause())?));
        }
        let filters_used = used.len() - edges.len();
        // With several parameterizing relations at hand the server may search one column for each of their equal values.
        edges.dedup();
        (!edges.is_empty()).then(|| ScanShape {
            index: candidate.path.index(),
            clauses: filters_used + edges.len(),
            edges,
        })
    }

    /// Puts first the parameterizing relation that the server would compare with: the earliest member of each class.
    /// Any other leaves that comparison to be made again above the scan.
    fn ranked(&self, mut scan: ParameterizedScan) -> ParameterizedScan {
        let rank = |edge: EdgeId, rels: RelSet| {
            self.block.graph.edges[edge as usize].terms.iter().position(|term| term.rels.is_subset(rels)).unwrap_or(0)
        };
        scan.parameterizations.sort_by_cached_key(|&Parameterization { rels, .. }| {
            (scan.edges.iter().map(|&edge| rank(edge, rels)).sum::<usize>(), rels.len())
        });
        scan
    }
}
