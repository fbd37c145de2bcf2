//! Which of its table's rows a query block needs, if that is only the first few for each value of some keys.

use crate::estimate::scan::table::Table;
use crate::pg::expression::aggregate_call;
use crate::pg::lookup;
use crate::pg::nodes::Node;
use crate::pg::optimizer::Root;
use crate::pg::orders::{SortKey, TopRows};
use pgrx::pg_sys::{self, NodeTag};

/// Any rows that include these give the same result.
pub(super) enum Demand {
    First(TopRows),
    /// For each value of the keys, some row, and the first row in each of these orders that is not NULL there.
    Extremes {
        keys: Vec<SortKey>,
        orders: Vec<SortKey>,
    },
}

/// The order whose first value is the result of a `min` or a `max`.
fn extreme(call: Node) -> Option<SortKey> {
    let call = aggregate_call(call)?;
    let expression = call.argument?;
    let order = lookup::default_order(expression.result_type());
    let operator = match call.name.to_bytes() {
        b"min" => order.less,
        b"max" => order.greater,
        _ => return None,
    };
    Some(SortKey { expression, operator, nulls_first: false })
}

fn of_aggregates(root: Root) -> Option<Demand> {
    let (mut keys, mut orders) = (root.group_by(), Vec::new());
    let mut needs_all_rows = |node: Node| {
        let Some(call) = node.downcast::<pg_sys::Aggref>() else { return false };
        let (order, distinct) = (extreme(node), call.distinct_keys());
        let is_met = call.aggfilter.is_null() && (order.is_some() || !distinct.is_empty());
        keys.extend(distinct.into_iter().filter(|_| order.is_none()));
        orders.extend(order);
        !is_met
    };
    let mut parts = root.query().target_list_node().into_iter().chain(root.having_conditions());
    (!parts.any(|part| part.any(&mut needs_all_rows))).then_some(Demand::Extremes { keys, orders })
}

fn of_distinct(root: Root) -> Demand {
    let partition = root.distinct_on();
    let is_key = |key: &SortKey| partition.iter().any(|it| it.expression == key.expression);
    let order = root.order_by().into_iter().filter(|key| !is_key(key)).collect();
    Demand::First(TopRows { partition, order, rows: 1, with_ties: false })
}

/// The table is all that its block reads, or a partition of that.
pub(super) fn of(table: &Table) -> Option<Demand> {
    let (root, query) = (table.root, table.root.query());
    let is_grouped = query.hasAggs || !query.groupClause.is_null() || root.hasHavingQual;
    let drops_rows = is_grouped || query.hasWindowFuncs || !query.distinctClause.is_null();
    if !drops_rows || query.hasTargetSRFs || !query.groupingSets.is_null() {
        return None;
    }
    let has_effects =
        |outputs: Node| outputs.is_volatile() || outputs.any(|node| node.type_ == NodeTag::T_GroupingFunc);
    if root.base_rels() != [root.named_table(table.rel)] || query.target_list_node().is_some_and(has_effects) {
        return None;
    }
    match (is_grouped, query.hasWindowFuncs) {
        (true, _) => of_aggregates(root),
        (false, true) => root.top_rows().map(Demand::First),
        (false, false) => Some(of_distinct(root)),
    }
}
