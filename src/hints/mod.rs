//! Hints in pg_hint_plan's syntax: where a statement's come from, what they ask of the planner, and what came of them.

mod indexes;
mod joins;
mod scans;
mod settings;
mod source;

pub use joins::JoinRules;
pub use scans::ScanRule;
pub use source::{is_left_to_pg_hint_plan, of_statement};

use crate::pg::encoding::{from_server, to_server};
use crate::pg::optimizer::{Rel, Root};
use crate::trace::record::HintOutcome;
use cardinal_core::hints::{Hints, Kind};
use std::cell::RefCell;

/// Why a hint was not used; `None` if it was.
type Verdict = Option<String>;

/// One statement's hints.
#[derive(Clone, Default)]
pub struct Hinted {
    hints: Hints,
    /// Per accepted hint, once some query level has its relations.
    verdicts: RefCell<Vec<Option<Verdict>>>,
}

fn alias(root: Root, rel: Rel) -> String {
    from_server(&root.alias(rel))
}

impl Hinted {
    fn new(hints: Hints) -> Hinted {
        Hinted { verdicts: RefCell::new(vec![None; hints.accepted.len()]), hints }
    }

    pub fn is_empty(&self) -> bool {
        self.hints.is_empty()
    }

    fn each(&self) -> impl Iterator<Item = (usize, &Kind)> {
        self.hints.accepted.iter().map(|hint| &hint.kind).enumerate()
    }

    /// A hint that holds anywhere counts as used.
    fn judge(&self, hint: usize, holds: bool, otherwise: &str) {
        let verdict = &mut self.verdicts.borrow_mut()[hint];
        if holds || verdict.is_none() {
            *verdict = Some((!holds).then(|| otherwise.to_owned()));
        }
    }

    /// What came of each hint. The user is told of each that was not used.
    pub fn report(&self) -> Vec<HintOutcome> {
        let unmatched = || Some("no query level has these relations".to_owned());
        let accepted = self
            .hints
            .accepted
            .iter()
            .zip(self.verdicts.take())
            .map(|(hint, verdict)| (&hint.text, verdict.unwrap_or_else(unmatched)));
        let rejected = self.hints.rejected.iter().map(|hint| (&hint.text, Some(hint.reason.clone())));
        let outcome = |(text, verdict): (&String, Verdict)| {
            if let Some(reason) = &verdict {
                crate::pg::errors::notice(&to_server(&format!("hint {text} was not used: {reason}")));
            }
            HintOutcome { hint: text.clone(), used: verdict.is_none(), note: verdict.unwrap_or_default() }
        };
        accepted.chain(rejected).map(outcome).collect()
    }
}
