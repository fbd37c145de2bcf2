//! The parts of `EXPLAIN (FORMAT JSON)` that we read.

use serde::Deserialize;

/// Reading recurses once per level of JSON, and a plan node takes two. This leaves most of a server's stack unused.
const MAX_PLAN_DEPTH: usize = 1000;

#[derive(Deserialize)]
pub struct Statement {
    #[serde(rename = "Plan")]
    pub plan: Node,
    #[serde(rename = "Planning Time")]
    pub planning_ms: Option<f64>,
    #[serde(rename = "Execution Time")]
    pub execution_ms: Option<f64>,
}

#[derive(Deserialize)]
pub struct Node {
    #[serde(rename = "Node Type")]
    pub kind: String,
    #[serde(rename = "Custom Plan Provider")]
    provider: Option<String>,
    /// Of an adaptive join.
    #[serde(rename = "Threshold")]
    threshold: Option<u64>,
    #[serde(rename = "Way Taken")]
    way_taken: Option<String>,
    #[serde(rename = "Parent Relationship")]
    pub role: Option<String>,
    #[serde(rename = "Subplan Name")]
    pub subplan: Option<String>,
    #[serde(rename = "Parallel Aware", default)]
    parallel: bool,
    #[serde(rename = "Partial Mode")]
    partial_mode: Option<String>,
    #[serde(rename = "Strategy")]
    pub strategy: Option<String>,
    #[serde(rename = "Operation")]
    operation: Option<String>,
    #[serde(rename = "Join Type")]
    pub join_type: Option<String>,
    #[serde(rename = "Inner Unique", default)]
    pub inner_unique: bool,
    #[serde(rename = "Scan Direction")]
    direction: Option<String>,
    #[serde(rename = "Index Name")]
    index: Option<String>,
    #[serde(rename = "Relation Name", alias = "CTE Name", alias = "Function Name")]
    relation: Option<String>,
    #[serde(rename = "Alias")]
    pub alias: Option<String>,
    #[serde(
        rename = "Hash Cond",
        alias = "Merge Cond",
        alias = "Index Cond",
        alias = "Recheck Cond",
        alias = "TID Cond"
    )]
    condition: Option<String>,
    #[serde(rename = "Join Filter", alias = "One-Time Filter")]
    join_filter: Option<String>,
    #[serde(rename = "Filter")]
    filter: Option<String>,
    #[serde(rename = "Plan Rows")]
    pub rows: f64,
    #[serde(rename = "Total Cost")]
    pub cost: f64,
    #[serde(rename = "Actual Rows")]
    pub actual_rows: Option<f64>,
    #[serde(rename = "Actual Loops", default)]
    pub loops: f64,
    #[serde(rename = "Actual Total Time", default)]
    pub ms_per_loop: f64,
    #[serde(rename = "Workers Launched")]
    pub workers: Option<f64>,
    #[serde(rename = "Plans", default)]
    pub children: Vec<Node>,
}

/// The statements that one `EXPLAIN` shows: several or none if rules rewrote the query.
pub fn read(json: &str) -> Result<Vec<Statement>, String> {
    // The server indents each level by two spaces.
    if json.lines().any(|line| line.bytes().take_while(|&byte| byte == b' ').count() > 4 * (MAX_PLAN_DEPTH + 1)) {
        return Err(format!("the plan is more than {MAX_PLAN_DEPTH} nodes deep"));
    }
    // A rule's NOTIFY shows as a bare word.
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Entry {
        Planned(Box<Statement>),
        Utility(#[expect(dead_code)] String),
    }
    let mut reader = serde_json::Deserializer::from_str(json);
    reader.disable_recursion_limit();
    let entries = Vec::deserialize(&mut reader).map_err(|error| error.to_string())?;
    Ok(entries
        .into_iter()
        .filter_map(|entry| if let Entry::Planned(found) = entry { Some(*found) } else { None })
        .collect())
}

impl Node {
    /// The node much as `EXPLAIN` heads it.
    pub fn label(&self) -> String {
        let kind = match (self.kind.as_str(), self.strategy.as_deref(), self.join_type.as_deref()) {
            ("Aggregate", Some("Hashed"), _) => "HashAggregate".into(),
            ("Aggregate", Some("Sorted"), _) => "GroupAggregate".into(),
            ("Custom Scan", ..) => self.provider.clone().unwrap_or_else(|| self.kind.clone()),
            ("ModifyTable", ..) => self.operation.clone().unwrap_or_default(),
            (kind, _, Some(join)) if join != "Inner" => format!("{} {join} Join", kind.trim_end_matches(" Join")),
            (kind, ..) => kind.into(),
        };
        let table = self.relation.as_deref().or(self.alias.as_deref());
        let words = [
            self.parallel.then_some("Parallel"),
            self.partial_mode.as_deref().filter(|&mode| mode != "Simple"),
            Some(&kind),
            self.direction.as_deref().filter(|&direction| direction == "Backward"),
            self.index.as_ref().map(|_| "using"),
            self.index.as_deref(),
            table.map(|_| "on"),
            table,
            self.alias.as_deref().filter(|&alias| Some(alias) != table),
        ];
        let label = words.into_iter().flatten().collect::<Vec<_>>().join(" ");
        self.subplan.as_ref().map(|name| format!("{name}: ")).unwrap_or_default() + &label
    }

    pub fn conditions(&self) -> String {
        if let Some(threshold) = self.threshold {
            let taken = self.way_taken.as_ref().map(|way| format!("; taken: {way}")).unwrap_or_default();
            return format!("a hash join above {threshold} rows{taken}");
        }
        let conditions = [&self.condition, &self.join_filter, &self.filter];
        conditions.into_iter().flatten().cloned().collect::<Vec<_>>().join(" AND ")
    }
}
