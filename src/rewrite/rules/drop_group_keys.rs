//! Drops the grouping keys that the others determine.
//!
//!     SELECT ... FROM a JOIN b ON b.id = a.b GROUP BY a.b, b.name   =>   SELECT ... FROM a JOIN b ON b.id = a.b GROUP BY a.b
//!
//! The server then takes `b.name` from any row of the group, as it does where a primary key is grouped by. Another server
//! would refuse such SQL, so nothing may be a foreign table.

use super::Choice;
use crate::rewrite::block::Block;
use crate::rewrite::grouping::Shape;
use cardinal_core::grouping::Column;

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let (query, keys) = (block.query, block.query.group_keys());
    let Some(shape) = (keys.len() > 1 && query.groupingSets.is_null()).then(|| Shape::read(block)).flatten() else {
        return false;
    };
    let column = |&(key, is_usual)| shape.column_of(block.ungrouped(key)).filter(|_| is_usual);
    let mut columns: Vec<Option<Column>> = keys.iter().map(column).collect();
    let mut dropped = Vec::new();
    for at in (0..columns.len()).rev() {
        let Some(key) = columns[at].take() else { continue };
        let others: Vec<Column> = columns.iter().flatten().copied().collect();
        if !others.is_empty() && shape.block.determine(&others, key) {
            dropped.push(at);
        } else {
            columns[at] = Some(key);
        }
    }
    let statement = block.ancestors().last().unwrap_or(block);
    let is_remote = || statement.any(&mut |inner| inner.query.range_table().any(|entry| entry.has_foreign_table()));
    if dropped.is_empty() || is_remote() || !choice.takes() {
        return false;
    }
    for at in dropped {
        query.remove_group_key(at);
    }
    true
}
