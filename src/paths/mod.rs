//! Makes the server's paths, with our rows and costs.
//!
//! The server frees a path that loses to another. What can make it do so is `unsafe`, and each such call says why
//! nothing still refers to the losers.

mod explain;
pub mod foreign;
pub mod join;
mod operators;
pub mod scan;
mod stakes;
pub mod upper;

use crate::estimate;
use join::block::BlockPaths;
use std::cell::RefCell;
use std::rc::Rc;

/// What one planning pass keeps between the server's calls.
#[derive(Default)]
pub struct State {
    blocks: RefCell<Vec<Rc<BlockPaths>>>,
    candidates: RefCell<scan::candidates::WatchedTables>,
    parameterization: RefCell<scan::parameterization::LentFields>,
    capture: RefCell<Option<join::capture::Capture>>,
    foreign: RefCell<foreign::pushdown::ForeignRels>,
}

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub estimation: estimate::Context<'a>,
    pub state: &'a State,
    pub is_cursor: bool,
}
