//! All that making paths needs of one query block that joins.

use crate::cost::model;
use crate::estimate::join::block::BlockEstimates;
use crate::estimate::scan::table::Table;
use crate::hints::JoinRules;
use crate::paths::Context;
use crate::paths::scan::candidates::{self, IndexCandidate};
use crate::paths::stakes::{self, Gauged};
use crate::pg::optimizer::{Rel, Root};
use crate::query::QueryBlock;
use crate::trace::{Declined, MAX_TABLES};
use cardinal_core::Rows;
use cardinal_core::estimate::{Estimate, Estimates};
use cardinal_core::graph::Graph;
use cardinal_core::relset::RelSet;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub struct BlockPaths {
    pub query: Rc<QueryBlock>,
    pub graph: Rc<Graph>,
    pub rules: JoinRules,
    pub tables: Rc<[Table]>,
    /// Per table, the index paths that the server considered, if we could watch them.
    pub candidates: Vec<Option<Vec<IndexCandidate>>>,
    pub estimates: Rc<RefCell<Box<dyn Estimates>>>,
    /// The joins that have been built.
    joins: RefCell<FxHashMap<RelSet, RelSize>>,
    /// Whether the server's own search is running, and should be given our rows.
    pub is_resizing: Cell<bool>,
}

/// Our estimate for a table or a join, and the rows that the server would have expected.
#[derive(Clone, Copy)]
pub struct RelSize {
    pub estimate: Estimate,
    pub stock_rows: Rows,
}

impl Context<'_> {
    fn existing_block(self, root: Root) -> Option<Rc<BlockPaths>> {
        self.state.blocks.borrow().iter().rev().find(|block| block.root() == root).cloned()
    }

    /// The block, while the server's own search of it is to be given our rows.
    pub(in crate::paths) fn resizing_block(self, root: Root) -> Option<Rc<BlockPaths>> {
        self.existing_block(root).filter(|block| block.is_resizing.get())
    }

    /// It is worked out once.
    pub(super) fn block(self, root: Root) -> Result<Rc<BlockPaths>, Declined> {
        if let Some(block) = self.existing_block(root) {
            return Ok(block);
        }
        let block = Rc::new(BlockPaths::new(self, root)?);
        self.state.blocks.borrow_mut().push(block.clone());
        Ok(block)
    }
}

impl BlockPaths {
    fn new(context: Context, root: Root) -> Result<BlockPaths, Declined> {
        let rels = root.base_rels();
        if rels.len() > MAX_TABLES {
            return Err(Declined::TooManyTables);
        }
        let candidates: Vec<_> = rels.iter().map(|&rel| candidates::take(context, rel)).collect();
        let gauged = rels.iter().zip(&candidates).map(|(&rel, taken)| Gauged { rel, candidates: taken.as_deref() });
        let effort = stakes::effort(root, &*model::current(root.total_table_pages), &gauged.collect::<Vec<_>>());
        let rules = context.estimation.hints.join_rules(root, &rels);
        let BlockEstimates { block: query, graph, tables, estimates, .. } =
            BlockEstimates::new(context.estimation, root, rels, &rules, effort);
        Ok(BlockPaths {
            query,
            graph,
            rules,
            tables,
            candidates,
            estimates,
            joins: RefCell::default(),
            is_resizing: Cell::new(false),
        })
    }

    pub fn root(&self) -> Root {
        self.query.root
    }

    pub fn set_of(&self, rel: Rel) -> RelSet {
        self.query.set(rel.relids())
    }

    /// Whether a relation joins all of the block's tables.
    pub fn is_whole(&self, rel: Rel) -> bool {
        self.set_of(rel).len() == self.tables.len()
    }

    /// Of a table, or of a join that has been built.
    pub fn size_of(&self, set: RelSet) -> Option<RelSize> {
        let Some(at) = set.only() else { return self.joins.borrow().get(&set).copied() };
        let table = &self.tables[at];
        Some(RelSize { estimate: table.estimate, stock_rows: Rows::new(table.stock_rows) })
    }

    /// For a join that the server has not sized.
    pub fn note_estimate(&self, set: RelSet, estimate: Estimate) {
        self.note_join(set, RelSize { estimate, stock_rows: estimate.rows });
    }

    /// A join keeps the size that it was first built with.
    pub fn note_join(&self, set: RelSet, size: RelSize) {
        self.joins.borrow_mut().entry(set).or_insert(size);
    }
}
