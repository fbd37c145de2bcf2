//! The planning of one form of a query. Its methods are the steps at which the server calls us, in the order in which it
//! takes them for each query block. Inner blocks are planned before the block that reads them.

use super::statement::Statement;
use crate::estimate::join::block::BlockEstimates;
use crate::estimate::{self, column_statistics, groups};
use crate::guard::{owners, prepared};
use crate::pg::allowance;
use crate::pg::column_answer::ColumnAnswer;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{JoinCall, Rel, Root};
use crate::pg::parameters::Parameters;
use crate::settings::{self, Fault};
use crate::trace::Declined;
use crate::{paths, rewrite};
use pgrx::pg_sys::{Oid, RangeTblEntry, UpperRelationKind};
use std::cell::RefCell;
use std::rc::Rc;

pub struct PlanningPass {
    pub(super) statement: Rc<Statement>,
    estimates: estimate::State,
    paths: paths::State,
    /// The values to try on the plan, if it is a generic one.
    trial_parameters: Option<RefCell<Vec<Parameters>>>,
}

impl rewrite::Planning for Rc<PlanningPass> {
    fn estimates(&self) -> Vec<BlockEstimates> {
        self.estimates.blocks()
    }
}

impl PlanningPass {
    pub(super) fn new(statement: Rc<Statement>, is_generic: bool) -> PlanningPass {
        let trial_parameters = is_generic.then(RefCell::default);
        PlanningPass {
            statement,
            estimates: estimate::State::default(),
            paths: paths::State::default(),
            trial_parameters,
        }
    }

    pub(super) fn take_trial_parameters(&self) -> Vec<Parameters> {
        self.trial_parameters.as_ref().map(RefCell::take).unwrap_or_default()
    }

    fn estimation(&self) -> estimate::Context<'_> {
        let Statement { hints, learner, record, .. } = &*self.statement;
        estimate::Context { hints, learner: learner.as_ref(), record, state: &self.estimates }
    }

    pub fn paths(&self) -> paths::Context<'_> {
        paths::Context { estimation: self.estimation(), state: &self.paths, is_cursor: self.statement.is_cursor }
    }

    /// The server has read a table's size and indexes.
    pub fn add_table(&self, root: Root, table: Oid, rel: Rel) {
        self.leave_to_owner(owners::of_table(table));
        self.statement.hints.hide_indexes(root, rel);
        paths::scan::candidates::watch(self.paths(), rel);
    }

    /// It has made its own paths for a relation.
    pub fn plan_scan(&self, root: Root, rel: Rel) {
        settings::provoke_fault(Fault::Scan);
        self.leave_to_owner(owners::of_ordering(root, rel));
        self.check_owners(rel);
        if let Some(parameters) = &self.trial_parameters {
            parameters.borrow_mut().extend(prepared::trial_parameters(root, rel));
        }
        paths::scan::single::plan(self.paths(), root, rel);
    }

    /// Another extension may have added to a relation's paths.
    pub fn check_owners(&self, rel: Rel) {
        self.leave_to_owner(owners::of_paths(rel));
    }

    /// The pass goes on to its end, but reads no more samples for a plan that will not be used.
    pub(super) fn leave_to_owner(&self, reason: Option<Declined>) {
        if reason.is_some() {
            self.statement.record.borrow_mut().left_to_owner = reason;
            allowance::spend_all();
        }
    }

    /// The joined relation, or `None` if the server should search by itself.
    pub fn order_joins(&self, root: Root, inputs: &[Rel]) -> Option<Rel> {
        paths::join::search::plan(self.paths(), root, inputs)
    }

    /// It has made the paths of one join, at our request or in a search of its own.
    pub fn review_join(&self, root: Root, call: &JoinCall) {
        settings::provoke_fault(Fault::Join);
        if !paths::join::capture::collect(self.paths(), root, call) {
            paths::join::stock::resize(self.paths(), root, call);
        }
    }

    /// Its own estimators ask about a group key, or a subquery's column.
    pub fn column_statistics(&self, root: Root, entry: Ptr<RangeTblEntry>, column: i16) -> Option<ColumnAnswer> {
        column_statistics::answer(self.estimation(), root, entry, column)
    }

    /// They ask about an index's expression.
    pub fn hides_index_statistics(&self, root: Root, index: Oid, column: i16) -> bool {
        column_statistics::is_group_key(self.estimation(), root, index, column)
    }

    /// It has made the paths of a stage above the joins, such as a grouping.
    pub fn review_upper_stage(&self, root: Root, stage: UpperRelationKind::Type, input: Option<Rel>, output: Rel) {
        paths::upper::recost(root, stage, input, output);
        groups::after_step(self.estimation(), root, stage, input, output);
    }

    /// It has made the block's final paths.
    pub fn finish_block(&self, root: Root, result: Rel) {
        if let Some(learner) = &self.statement.learner {
            learner.resize_result(root, result);
        }
    }
}
