//! Hides from the planner the indexes that hints rule out.

use super::Hinted;
use crate::pg::encoding::from_server;
use crate::pg::optimizer::{Index, Rel, Root};
use crate::pg::text_search::matches_pattern;
use cardinal_core::hints::{Indexes, Kind};

fn is_among(index: Index, wanted: &Indexes) -> bool {
    match wanted {
        Indexes::Any => true,
        Indexes::Named(wanted) => index.names().iter().any(|name| wanted.contains(name)),
        Indexes::Matching(patterns) => {
            index.names().iter().any(|name| patterns.iter().any(|pattern| matches_pattern(name, pattern)))
        }
    }
}

impl Hinted {
    /// Runs while the server builds the relation, which is then not yet among the query block's.
    pub fn hide_indexes(&self, root: Root, rel: Rel) {
        if self.is_empty() {
            return;
        }
        let name = from_server(&root.alias_of_new(rel));
        let all = rel.indexes();
        let mut kept = all.clone();
        for (hint, kind) in self.each() {
            let (listed, keep) = match kind {
                Kind::Scan { relation, indexes, .. } if *relation == name && *indexes != Indexes::Any => {
                    (indexes.clone(), true)
                }
                Kind::DisableIndex { relation, indexes } if *relation == name => {
                    (Indexes::Named(indexes.clone()), false)
                }
                _ => continue,
            };
            let found: Vec<Index> = all.iter().copied().filter(|&index| is_among(index, &listed)).collect();
            kept.retain(|index| found.contains(index) == keep);
            // A parent's list is empty, or from version 16 on has partitioned indexes. Its children are judged in turn.
            if !keep || (found.is_empty() && !all.is_empty()) {
                self.judge(hint, !found.is_empty(), "the table has no such index");
            }
        }
        if kept.len() < all.len() {
            rel.keep_indexes(&kept);
        }
    }
}
