//! How the guard recognises a statement: its shape by the query id, and its constants by a hash.

use crate::pg::planner_hooks::PlannerCall;
use crate::pg::{compat, session};
use rustc_hash::FxHasher;
use std::hash::{Hash, Hasher};

#[derive(Clone, Copy)]
pub struct Identity {
    pub query_id: u64,
    /// Of the text and the parameters. A generic plan has only the text.
    pub constants: u32,
}

impl Identity {
    pub fn of(PlannerCall { query, text, parameters, .. }: PlannerCall) -> Identity {
        let query_id = Some(compat::query_id(query)).filter(|&id| id != 0).unwrap_or_else(|| compat::compute_id(query));
        let all = text.map_or(&[][..], |text| text.to_bytes());
        let rest = all.get(query.stmt_location.max(0) as usize..).unwrap_or(all);
        let own = rest.get(..query.stmt_len as usize).filter(|own| !own.is_empty()).unwrap_or(rest).trim_ascii();
        let own = if session::is_explaining() { without_explain(own) } else { own };

        let mut hasher = FxHasher::default();
        own.strip_suffix(b";").unwrap_or(own).trim_ascii().hash(&mut hasher);
        for value in parameters.into_iter().flat_map(|parameters| parameters.values()) {
            value.quick_image().hash(&mut hasher);
        }
        Identity { query_id, constants: hasher.finish() as u32 }
    }
}

/// `EXPLAIN` is to show the plan that the statement itself would get.
fn without_explain(text: &[u8]) -> &[u8] {
    fn after_word<'t>(text: &'t [u8], word: &str) -> Option<&'t [u8]> {
        let (first, rest) = text.split_at_checked(word.len())?;
        first.eq_ignore_ascii_case(word.as_bytes()).then(|| rest.trim_ascii_start())
    }

    let Some(rest) = after_word(text, "explain") else { return text };
    match rest.iter().position(|&byte| byte == b')') {
        Some(end) if rest.starts_with(b"(") => &rest[end + 1..],
        _ => ["analyze", "analyse", "verbose"].iter().fold(rest, |rest, word| after_word(rest, word).unwrap_or(rest)),
    }
}
