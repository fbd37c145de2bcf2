//! A plan as a list of steps, parents first, with where its estimates first went wrong.

use super::explain::{self, Node};

/// An estimate off by less than this factor seldom changes a plan.
pub const BAD_ESTIMATE: f64 = 10.0;

#[derive(Debug, Default)]
pub struct Plan {
    pub steps: Vec<PlanNode>,
    pub planning_ms: Option<f64>,
    /// None unless the plan ran.
    pub execution_ms: Option<f64>,
    /// The first step to finish whose estimate is bad. Errors above it may only follow from it.
    pub first_bad_estimate: Option<usize>,
}

#[derive(Debug)]
pub struct PlanNode {
    pub depth: usize,
    pub label: String,
    pub conditions: String,
    /// For a scan or a join, the sorted aliases of the tables that it covers.
    pub relations: Vec<String>,
    /// Estimated rows per loop.
    pub rows: f64,
    pub cost: f64,
    pub actual: Option<Actual>,
}

#[derive(Debug)]
pub struct Actual {
    /// Rows per loop.
    pub rows: f64,
    pub loops: f64,
    /// Elapsed time over all loops, with the steps below and without.
    pub total_ms: f64,
    pub own_ms: f64,
    /// Actual over estimated rows; none if the step never ran, or may have been stopped before its last row.
    pub error: Option<f64>,
}

impl Actual {
    pub fn is_misestimated(&self) -> bool {
        self.error.is_some_and(|error| error.max(1.0 / error) >= BAD_ESTIMATE)
    }
}

/// What a node's ancestors mean for its figures.
#[derive(Clone, Copy)]
struct Context {
    depth: usize,
    /// The processes that run its loops at the same time.
    processes: f64,
    may_stop_early: bool,
}

impl Plan {
    /// Reads the output of `EXPLAIN (FORMAT JSON)`.
    pub fn from_json(json: &str) -> Result<Plan, String> {
        let mut plan = Plan::default();
        let add = |sum: Option<f64>, more: Option<f64>| more.map(|more| more + sum.unwrap_or(0.0)).or(sum);
        for statement in explain::read(json)? {
            plan.add(&statement.plan, Context { depth: 0, processes: 1.0, may_stop_early: false });
            plan.planning_ms = add(plan.planning_ms, statement.planning_ms);
            plan.execution_ms = add(plan.execution_ms, statement.execution_ms);
        }
        Ok(plan)
    }

    /// The operators and their tables without any figure: equal for equal plans.
    pub fn shape(&self) -> String {
        self.steps.iter().map(|step| "  ".repeat(step.depth) + &step.label + "\n").collect()
    }

    /// Appends a subtree, and gives its tables and its time.
    fn add(&mut self, node: &Node, context: Context) -> (Vec<String>, f64) {
        let at = self.steps.len();
        self.steps.push(PlanNode {
            depth: context.depth,
            label: node.label(),
            conditions: node.conditions(),
            relations: vec![],
            rows: node.rows,
            cost: node.cost,
            actual: None,
        });
        let (mut tables, mut below_ms) = (Vec::new(), 0.0);
        for child in &node.children {
            let (more, ms) = self.add(child, context.below(node, child));
            // The last input of a custom node may read the same table as the one before it.
            let is_repeat = node.kind == "Custom Scan" && child.join_type.is_some() && child.kind != "Nested Loop";
            if child.subplan.is_none() && !is_repeat {
                tables.extend(more);
            }
            below_ms += ms;
        }
        if let Some(alias) = &node.alias {
            tables = vec![alias.clone()];
        }
        if node.join_type.is_some() || node.kind.ends_with(" Scan") {
            tables.sort_unstable();
            self.steps[at].relations.clone_from(&tables);
        }
        let total_ms = node.ms_per_loop * node.loops / context.processes.min(node.loops).max(1.0);
        self.steps[at].actual = node.actual_rows.map(|rows| {
            let counts_rows =
                node.loops > 0.0 && !matches!(node.kind.as_str(), "BitmapAnd" | "BitmapOr" | "ModifyTable");
            let error = Some(rows.max(1.0) / node.rows.max(1.0));
            let error = error.filter(|&error| counts_rows && (error >= 1.0 || !context.may_stop_early));
            Actual { rows, loops: node.loops, total_ms, own_ms: (total_ms - below_ms).max(0.0), error }
        });
        if self.steps[at].actual.as_ref().is_some_and(Actual::is_misestimated) {
            self.first_bad_estimate.get_or_insert(at);
        }
        (tables, total_ms)
    }
}

impl Context {
    fn below(self, parent: &Node, child: &Node) -> Context {
        let wants_one_match = parent.inner_unique || matches!(parent.join_type.as_deref(), Some("Semi" | "Anti"));
        let may_stop_early = match (parent.kind.as_str(), parent.strategy.as_deref()) {
            _ if child.subplan.is_some() => true,
            ("Limit" | "Merge Join" | "Custom Scan", _) => true,
            ("Nested Loop", _) if wants_one_match && child.role.as_deref() == Some("Inner") => true,
            ("Sort" | "Hash" | "Bitmap Heap Scan", _) | ("Aggregate", Some("Plain" | "Hashed")) => false,
            _ => self.may_stop_early,
        };
        let processes = parent.workers.map_or(self.processes, |workers| workers + 1.0);
        Context { depth: self.depth + 1, processes, may_stop_early }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use serde_json::{Value, json};

    /// A node that ran once, for as many milliseconds as it gave rows.
    pub fn node(kind: &str, rows: f64, actual: f64, mut more: Value) -> Value {
        let common = json!({"Node Type": kind, "Plan Rows": rows, "Total Cost": 1.0, "Actual Rows": actual,
                            "Actual Loops": 1, "Actual Total Time": actual});
        for (key, value) in common.as_object().unwrap() {
            more.as_object_mut().unwrap().entry(key).or_insert(value.clone());
        }
        more
    }

    pub fn scan(table: &str, rows: f64, actual: f64) -> Value {
        node("Seq Scan", rows, actual, json!({"Relation Name": table, "Alias": table}))
    }

    pub fn plan(top: Value) -> Plan {
        Plan::from_json(&json!([{"Plan": top, "Execution Time": 5.0}, "Notify"]).to_string()).unwrap()
    }

    #[test]
    fn the_first_bad_estimate_is_the_lowest_and_time_is_split_among_the_steps() {
        let inputs = [scan("b", 100.0, 120.0), scan("a", 2.0, 50.0)];
        let plan = plan(node("Hash Join", 1.0, 900.0, json!({"Join Type": "Left", "Plans": inputs})));
        assert_eq!(plan.shape(), "Hash Left Join\n  Seq Scan on b\n  Seq Scan on a\n");
        assert_eq!(plan.first_bad_estimate, Some(2));
        assert_eq!(plan.steps[0].relations, ["a", "b"]);
        assert_eq!(plan.steps[0].actual.as_ref().unwrap().own_ms, 730.0);
    }

    #[test]
    fn a_scan_cut_short_by_a_limit_is_no_bad_estimate_unless_a_sort_drained_it() {
        let limit = |input| plan(node("Limit", 5.0, 5.0, json!({"Plans": [input]})));
        assert_eq!(limit(scan("a", 1000.0, 5.0)).first_bad_estimate, None);
        let sorted = node("Sort", 1000.0, 5.0, json!({"Plans": [scan("a", 1000.0, 5.0)]}));
        assert_eq!(limit(sorted).first_bad_estimate, Some(2));
    }

    #[test]
    fn parallel_workers_share_the_elapsed_time() {
        let each = node("Seq Scan", 10.0, 10.0, json!({"Actual Loops": 3}));
        let plan = plan(node("Gather", 30.0, 30.0, json!({"Workers Launched": 2, "Plans": [each]})));
        assert_eq!(plan.steps[1].actual.as_ref().unwrap().total_ms, 10.0);
    }

    #[test]
    fn a_deep_plan_is_read_and_an_absurd_one_refused() {
        let deep = (0..150).fold(scan("a", 1.0, 1.0), |input, _| node("Result", 1.0, 1.0, json!({"Plans": [input]})));
        assert_eq!(plan(deep).steps.last().unwrap().depth, 150);
        assert!(Plan::from_json(&format!("[\n{}]", " ".repeat(5000))).unwrap_err().contains("1000 nodes deep"));
    }
}
