//! Hints in pg_hint_plan's syntax: where a statement's come from, what they ask of the planner, and what came of them.

#![forbid(unsafe_code)]

mod indexes;
mod joins;
mod scans;
mod settings;
mod source;

pub use joins::JoinRules;
pub use scans::{ScanRule, Workers, scan_method};
pub use source::{is_left_to_pg_hint_plan, of_statement};

use crate::pg::encoding::{from_server, to_server};
use crate::pg::errors;
use crate::pg::optimizer::{Rel, Root};
use crate::trace::record::HintOutcome;
use cardinal_core::hints::{Hints, Kind};
use std::cell::RefCell;

#[derive(Clone)]
enum HintVerdict {
    /// No query block so far has its relations.
    Unmatched,
    Used,
    /// With the reason.
    Unused(String),
}

/// One statement's hints.
#[derive(Clone, Default)]
pub struct Hinted {
    hints: Hints,
    /// Per accepted hint.
    verdicts: RefCell<Vec<HintVerdict>>,
}

fn alias(root: Root, rel: Rel) -> String {
    from_server(&root.alias(rel))
}

impl Hinted {
    fn new(hints: Hints) -> Hinted {
        Hinted { verdicts: RefCell::new(vec![HintVerdict::Unmatched; hints.accepted.len()]), hints }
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
        if holds {
            *verdict = HintVerdict::Used;
        } else if let HintVerdict::Unmatched = verdict {
            *verdict = HintVerdict::Unused(otherwise.to_owned());
        }
    }

    /// What came of each hint. The user is told of each that was not used.
    pub fn report(&self) -> Vec<HintOutcome> {
        let accepted = self.hints.accepted.iter().zip(self.verdicts.take()).map(|(hint, verdict)| match verdict {
            HintVerdict::Used => HintOutcome { hint: hint.text.clone(), used: true, note: String::new() },
            HintVerdict::Unused(reason) => report_unused(&hint.text, &reason),
            HintVerdict::Unmatched => report_unused(&hint.text, "no query level has these relations"),
        });
        let rejected = self.hints.rejected.iter().map(|hint| report_unused(&hint.text, &hint.reason));
        accepted.chain(rejected).collect()
    }
}

fn report_unused(hint: &str, reason: &str) -> HintOutcome {
    errors::notice(&to_server(&format!("hint {hint} was not used: {reason}")));
    HintOutcome { hint: hint.to_owned(), used: false, note: reason.to_owned() }
}
