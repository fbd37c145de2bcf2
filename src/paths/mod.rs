//! Makes the server's paths, with our rows and costs.

mod explain;
pub mod foreign;
pub mod join;
pub mod scan;

use crate::estimate;
use join::block::Level;
use std::cell::RefCell;
use std::rc::Rc;

/// What one planning pass keeps between the server's calls.
#[derive(Default)]
pub struct State {
    blocks: RefCell<Vec<Rc<Level>>>,
    index_paths: RefCell<scan::candidates::Watched>,
    suppliers: RefCell<scan::parameterization::Lent>,
    harvest: RefCell<Option<join::capture::Harvest>>,
    remote: RefCell<foreign::pushdown::Priced>,
}

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub estimation: estimate::Context<'a>,
    pub state: &'a State,
}
