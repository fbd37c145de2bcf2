//! Has each shard group its own rows.
//!
//!     SELECT k, count(*) FROM t GROUP BY k
//!     =>   SELECT k, sum(n) FROM (SELECT k, count(*) AS n FROM t_1 GROUP BY k UNION ALL ... FROM t_2 ...) GROUP BY k
//!
//! `postgres_fdw` sends only whole groupings, and each arm is one. The parent keeps an entry, and with it its privilege
//! check, its lock and its hold on the cached plan. Row security on any of the tables rules this out: the
//! planner would take a partition's statistics for readable by its grants alone.

use super::Choice;
use crate::pg::class::PgClass;
use crate::pg::inheritance;
use crate::pg::locks::{Locks, Wait};
use crate::pg::nodes::Node;
use crate::pg::query::Query;
use crate::rewrite::block::{Block, sublinks};
use crate::rewrite::grouping::Aggregation;
use crate::rewrite::joins::{Joins, index_of};
use cardinal_core::grouping::{Options, Plan};
use pgrx::pg_sys::{self, NodeTag, Oid};

struct Shards {
    aggregation: Aggregation,
    plan: Plan,
    /// The parent's entry.
    index: usize,
    partitions: Vec<Oid>,
}

/// Those that may have rows for the query. `None` if the server might leave out more, or one of them is locked.
fn partitions(query: Query, index: usize) -> Option<Vec<Oid>> {
    let parent = query.entry_at(index).relid;
    let (all, keys) = (inheritance::children(parent), inheritance::partition_columns(parent)?);
    let lock = |partitions: &[Oid]| {
        let mut locks = Locks::to_read(Wait::Never);
        partitions.iter().all(|&partition| locks.add_without_indexes(partition)).then_some(locks)
    };
    let _while_pruning = lock(&all)?;
    let has_row_security = |table: Oid| PgClass::of(table).is_none_or(|class| class.relrowsecurity);
    if all.iter().copied().flat_map(inheritance::with_descendants).any(has_row_security) {
        return None;
    }
    let reads_key =
        |condition: &Node| condition.columns().iter().any(|it| keys.contains(&it.varattno) || keys.contains(&0));
    let on_key: Vec<Node> = Joins::read(query).conditions.into_iter().filter(reads_key).collect();
    let is_left =
        |&partition: &Oid| on_key.is_empty() || !query.on_partition(index, partition).excludes_partition(index);
    let left: Vec<Oid> = all.iter().copied().filter(is_left).collect();
    // Bounds say nothing of a parameter, nor of a hash.
    let is_unknown = |condition: &Node| condition.is_mutable() || condition.any(|node| node.type_ == NodeTag::T_Param);
    let is_pruned = on_key.is_empty() || (left.len() < all.len() && !on_key.iter().any(is_unknown));
    lock(&left).filter(|_| is_pruned && !left.is_empty())?.keep();
    Some(left)
}

impl Shards {
    fn of(block: &Block) -> Option<Shards> {
        let query = block.query;
        let index = match Joins::read(query).inputs()[..] {
            [only] if query.is_grouped() => index_of(only)?,
            _ => return None,
        };
        let entry = query.entry_at(index);
        let is_sharded = entry.relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE
            && entry.is_plain_table()
            && entry.has_foreign_table();
        if !is_sharded || !entry.policies().is_empty() || !sublinks(&[query.join_tree()]).is_empty() {
            return None;
        }
        let aggregation = Aggregation::read(block)?;
        let shape = &aggregation.shape;
        let plan = Plan::new(&shape.block, &[(shape.block.all(), None)], Options::default())?;
        // Without keys, a shard gives a row even if it has none.
        let counts_rows =
            aggregation.counts_or_reads_columns() && query.groupClause.is_null() && query.groupingSets.is_null();
        // A partition may compute a virtual column in its own way, and a shard may sort text in its own.
        let is_stored = |column: i16| column > 0 && !entry.is_virtual(column);
        let are_stored = shape.columns.iter().flat_map(|column| column.columns()).all(|it| is_stored(it.varattno));
        let is_portable = are_stored && !aggregation.compares_text();
        if (plan.groupings[0].keys.is_empty() && !counts_rows) || !is_portable || !aggregation.may_reorder(block) {
            return None;
        }
        Some(Shards { partitions: partitions(query, index)?, aggregation, plan, index })
    }

    fn rewrite(self, block: &Block) {
        let parent = block.query.entry_at(self.index).as_node().copy();
        let entry = block.query.entry_at(self.aggregation.rewrite(block, &self.plan, false)[0]);
        block.query.restore_entry(self.index, parent.downcast().expect("a copy is of the same kind"));
        let groups = entry.subquery().expect("a grouping is a subquery");
        let arms: Vec<Query> =
            self.partitions.iter().map(|&partition| groups.on_partition(self.index, partition)).collect();
        if let [only] = arms[..] {
            return entry.set_subquery(only, false);
        }
        for arm in &arms {
            arm.move_down(1);
        }
        entry.set_subquery(Query::union_all(&arms), false);
    }
}

/// Rewrites the block if it can be.
pub(super) fn fire(block: &Block) -> bool {
    Shards::of(block).map(|shards| shards.rewrite(block)).is_some()
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    Shards::of(block).filter(|_| choice.takes()).map(|shards| shards.rewrite(block)).is_some()
}
