//! Planner hints in pg_hint_plan's syntax, read into plain values.
//!
//! `/*+ HashJoin(a b) SeqScan(a) */` gives two hints. Keywords ignore letter case and names do not. Reading never
//! fails: what cannot be used is set aside with a reason, and the rest stands.

mod comment;
mod meaning;
mod syntax;
#[cfg(test)]
mod tests;

use rustc_hash::FxHashMap;

/// The most text that is read as hints: room for a scan and a join hint on each of several hundred tables.
pub const MAX_LENGTH: usize = 64 * 1024;
/// The deepest parentheses, which bounds all recursion. A left-deep `Leading` over n tables is n deep.
pub const MAX_NESTING: usize = 256;

/// The hints of one statement, in the order written.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hints {
    /// No two of these decide the same thing.
    pub accepted: Vec<Hint>,
    pub rejected: Vec<Rejected>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Hint {
    /// The hint as written, on one line.
    pub text: String,
    pub kind: Kind,
}

/// A hint that is malformed, or that a later one overrides.
#[derive(Clone, Debug, PartialEq)]
pub struct Rejected {
    /// The start of the hint as written.
    pub text: String,
    /// A phrase in lower case, without a full stop.
    pub reason: String,
}

/// What a hint asks for. Relations go by alias. Each `relations` is sorted and holds two or more different names.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// Forbidding index scans forbids index-only scans too. Asking for an index-only scan allows an index scan.
    Scan {
        relation: String,
        method: ScanMethod,
        forbid: bool,
        indexes: Indexes,
    },
    /// Takes precedence over any scan hint.
    DisableIndex {
        relation: String,
        indexes: Vec<String>,
    },
    /// About the join of exactly these relations.
    Join {
        relations: Vec<String>,
        method: JoinMethod,
        forbid: bool,
    },
    /// Join these first, in this order. Either side of each join may be the outer one.
    Leading(Vec<String>),
    /// Join exactly so.
    LeadingTree(JoinTree),
    Rows {
        relations: Vec<String>,
        correction: Correction,
    },
    Memoize {
        relations: Vec<String>,
        forbid: bool,
    },
    /// No workers forbids a parallel scan, and `hard` forces one whatever it costs.
    Parallel {
        relation: String,
        workers: u32,
        hard: bool,
    },
    /// A setting, for as long as the statement is planned.
    Set {
        name: String,
        value: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScanMethod {
    Seq,
    Tid,
    Index,
    IndexOnly,
    Bitmap,
}

/// The indexes that a scan may use.
#[derive(Clone, Debug, PartialEq)]
pub enum Indexes {
    Any,
    Named(Vec<String>),
    /// Those whose name matches one of these POSIX regular expressions, which are not checked here.
    Matching(Vec<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinMethod {
    NestLoop,
    Hash,
    Merge,
}

/// A tree in which no relation occurs twice.
#[derive(Clone, Debug, PartialEq)]
pub enum JoinTree {
    Relation(String),
    Join { outer: Box<JoinTree>, inner: Box<JoinTree> },
}

impl JoinTree {
    /// From left to right.
    pub fn relations(&self) -> Vec<&str> {
        match self {
            JoinTree::Relation(name) => vec![name],
            JoinTree::Join { outer, inner } => [outer.relations(), inner.relations()].concat(),
        }
    }
}

/// A change to a row estimate, by a finite number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Correction {
    Absolute(f64),
    Add(f64),
    Multiply(f64),
}

impl Correction {
    /// The corrected estimate: finite, and at least one row.
    pub fn apply(self, rows: f64) -> f64 {
        let corrected = match self {
            Correction::Absolute(count) => count,
            Correction::Add(count) => rows + count,
            Correction::Multiply(factor) => rows * factor,
        };
        corrected.round().clamp(1.0, crate::Rows::MAX.get())
    }
}

impl Hints {
    /// Reads the first `/*+ ... */` comment, wherever it stands in `sql`.
    ///
    /// `standard_strings` is the server's `standard_conforming_strings`, which decides where a string ends.
    pub fn in_statement(sql: &str, standard_strings: bool) -> Hints {
        let mut comments = comment::hint_comments(sql, standard_strings);
        let mut hints = match comments.next() {
            None => return Hints::default(),
            Some(text) if text.contains("/*") => Hints::refused(text, "a hint comment cannot hold another comment"),
            Some(text) => Hints::parse(text),
        };
        if let Some(text) = comments.next() {
            hints.rejected.push(Rejected::new(text, "only the first hint comment is read"));
        }
        hints
    }

    /// Reads hints without a comment around them. A syntax error or an unknown keyword ends the reading.
    pub fn parse(text: &str) -> Hints {
        if text.len() > MAX_LENGTH {
            return Hints::refused(text, &format!("hints are limited to {MAX_LENGTH} bytes"));
        }
        let (mut hints, mut reader) = (Hints::default(), syntax::Reader::new(text));
        while let Some(rest) = reader.remaining() {
            let call = reader.call().and_then(|call| Ok((meaning::Keyword::find(call.keyword)?, call)));
            match call.map(|(keyword, call)| (call.text, keyword.meaning(call.arguments))) {
                Ok((text, Ok(kind))) => hints.accepted.push(Hint { text: one_line(text), kind }),
                Ok((text, Err(reason))) => hints.rejected.push(Rejected::new(text, &reason)),
                Err(reason) => {
                    hints.rejected.push(Rejected::new(rest, &format!("{reason}; nothing after it was read")));
                    break;
                }
            }
        }
        hints.keep_last_of_each_subject();
        hints
    }

    pub fn is_empty(&self) -> bool {
        self.accepted.is_empty() && self.rejected.is_empty()
    }

    fn refused(text: &str, reason: &str) -> Hints {
        Hints { accepted: vec![], rejected: vec![Rejected::new(text, reason)] }
    }

    fn keep_last_of_each_subject(&mut self) {
        let all = std::mem::take(&mut self.accepted);
        let last: FxHashMap<_, _> = all.iter().enumerate().map(|(at, hint)| (hint.kind.subject(), at)).collect();
        for (at, hint) in all.iter().enumerate() {
            match last[&hint.kind.subject()] {
                winner if winner == at => self.accepted.push(hint.clone()),
                winner => {
                    let reason = format!("overridden by the later {}", excerpt(&all[winner].text));
                    self.rejected.push(Rejected::new(&hint.text, &reason));
                }
            }
        }
    }
}

impl Kind {
    /// What the hint decides. Two hints with one subject conflict, even `NoSeqScan(a)` and `NoBitmapScan(a)`.
    fn subject(&self) -> (&'static str, &[String]) {
        use std::slice::from_ref;
        match self {
            Kind::Scan { relation, .. } => ("scan", from_ref(relation)),
            Kind::DisableIndex { relation, .. } => ("indexes", from_ref(relation)),
            Kind::Join { relations, .. } => ("join", relations),
            Kind::Leading(_) | Kind::LeadingTree(_) => ("order", &[]),
            Kind::Rows { relations, .. } => ("rows", relations),
            Kind::Memoize { relations, .. } => ("memoize", relations),
            Kind::Parallel { relation, .. } => ("parallel", from_ref(relation)),
            Kind::Set { name, .. } => ("setting", from_ref(name)),
        }
    }
}

impl Rejected {
    fn new(text: &str, reason: &str) -> Rejected {
        Rejected { text: excerpt(text), reason: reason.into() }
    }
}

fn one_line(text: &str) -> String {
    text.lines().map(str::trim).collect::<Vec<_>>().join(" ")
}

/// Enough of a text to recognise it in a message.
fn excerpt(text: &str) -> String {
    const BYTES: usize = 100;
    let text = text.trim();
    let shown = &text[..text.floor_char_boundary(BYTES)];
    one_line(shown) + if shown.len() < text.len() { "..." } else { "" }
}
