//! The rows of a query block's [`scan`]s, [`join`]s and [`groups`].

#![forbid(unsafe_code)]

pub mod column_statistics;
mod effort;
pub mod groups;
pub mod join;
pub mod result;
pub mod scan;

pub use effort::Effort;

use crate::feedback::Learner;
use crate::hints::Hinted;
use crate::pg::optimizer::{Rel, Root};
use crate::sampling::{Budget, Joined};
use crate::trace::Record;
use join::block::BlockEstimates;
use std::cell::RefCell;

/// What one planning pass has estimated so far.
#[derive(Default)]
pub struct State {
    /// The query blocks that join.
    blocks: RefCell<Vec<BlockEstimates>>,
    pub scanned: RefCell<result::Scanned>,
    column_answers: RefCell<column_statistics::Remembered>,
    steering: RefCell<Option<groups::Steering>>,
}

impl State {
    pub fn blocks(&self) -> Vec<BlockEstimates> {
        self.blocks.borrow().clone()
    }
}

/// All that estimating draws on: what lasts for the statement, and the pass's own state.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub hints: &'a Hinted,
    pub learner: Option<&'a Learner>,
    pub record: &'a RefCell<Record>,
    pub state: &'a State,
}

/// How a query block asks for the estimates of those inside it, and a grouping for those of its input.
pub trait InnerBlocks {
    /// The sampled rows of one relation that pass its filters.
    fn scan_sample(&self, root: Root, rel: Rel, budget: Budget) -> Option<Joined>;

    /// The sampled rows of a whole block, with the columns of as many relations of `wanted` as one table leads to.
    ///
    /// With `whole_only`, no column is unknown for want of a row in another table's sample.
    fn block_sample(&self, root: Root, wanted: &[u32], whole_only: bool, budget: Budget) -> Option<Joined>;
}
