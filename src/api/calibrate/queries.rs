//! The micro-benchmarks: every operator, at sizes on both sides of the caches, with few and with many matches.

/// A scan of the large table.
fn scan(hint: &str, output: &str, filter: &str) -> String {
    format!("/*+ {hint} */ SELECT {output} FROM calibration_large t WHERE {filter}")
}

/// A join of the outer table `o` and the inner table `i`.
fn join(hints: &str, (outer, inner): (&str, &str), output: &str, condition: &str) -> String {
    format!(
        "/*+ Leading((o i)) {hints} */ SELECT {output} FROM calibration_{outer} o, calibration_{inner} i WHERE {condition}"
    )
}

fn scans() -> Vec<String> {
    let filters =
        ["true", "id < 1000", "id >= 0", "d < 10", "d >= 0", "id >= 0 AND mixed >= 0 AND near >= 0 AND far >= 0"];
    let mut all: Vec<String> = filters.iter().map(|filter| scan("SeqScan(t)", "", filter)).collect();
    for filter in ["id < 200000", "mixed < 5000", "mixed < 100000", "near < 20000", "wide < 1000"] {
        all.extend([
            scan("IndexOnlyScan(t)", "", filter),
            scan("IndexScan(t)", "few", filter),
            scan("BitmapScan(t)", "few", filter),
        ]);
    }
    all
}

fn keyed_joins_by(hints: &str) -> Vec<String> {
    vec![
        join(hints, ("large", "small"), "", "o.mixed = i.id"),
        join(hints, ("large", "small"), "", "o.wide = i.id"),
        join(hints, ("large", "medium"), "", "o.far = i.id"),
        join(hints, ("small", "medium"), "", "o.id = i.mixed"),
        join(hints, ("small", "large"), "", "o.id = i.mixed"),
        join(hints, ("medium", "medium"), "", "o.far = i.far"),
        join(hints, ("medium", "small"), "", "o.few = i.few"),
        join(hints, ("small", "medium"), "", "o.few = i.few"),
        join(hints, ("medium", "large"), "", "o.far = i.wide AND o.id < 15000 AND i.id < 150000"),
        join(hints, ("large", "large"), "", "o.mixed = i.id"),
        join(hints, ("medium", "medium"), "o.a, o.b, o.c, i.*", "o.mixed = i.id"),
        join(hints, ("medium", "medium"), "", "o.far = i.far AND o.a = i.a"),
    ]
}

fn keyed_joins() -> Vec<String> {
    let methods = ["HashJoin(o i) SeqScan(o) SeqScan(i)", "MergeJoin(o i) SeqScan(o) SeqScan(i)"];
    let mut all: Vec<String> = methods.into_iter().flat_map(keyed_joins_by).collect();
    for condition in
        ["o.id = i.mixed", "o.id = i.far", "o.near = i.far AND o.near < 5000", "o.wide = i.wide AND o.wide < 100"]
    {
        all.push(join("MergeJoin(o i) IndexOnlyScan(o) IndexOnlyScan(i)", ("large", "large"), "", condition));
    }
    all
}

fn loops() -> Vec<String> {
    let mut all = Vec::new();
    let lookups = [
        (("medium", "small"), "o.far = i.id"),
        (("medium", "large"), "o.mixed * 6 = i.mixed"),
        (("medium", "medium"), "o.mixed = i.id"),
        (("small", "large"), "o.mixed = i.near"),
        (("small", "large"), "o.mixed = i.far"),
        (("small", "medium"), "o.few = i.wide"),
        (("small", "large"), "o.mixed = i.wide AND o.id < 1000"),
    ];
    for (method, output) in [("IndexOnlyScan", ""), ("IndexScan", "i.a"), ("BitmapScan", "i.a")] {
        all.extend(lookups.map(|(tables, condition)| {
            join(&format!("NestLoop(o i) NoMemoize(o i) SeqScan(o) {method}(i)"), tables, output, condition)
        }));
    }
    let repeated = [
        (("large", "small"), "o.few = i.id"),
        (("large", "medium"), "o.far = i.id"),
        (("medium", "large"), "o.few = i.far"),
        (("medium", "large"), "o.far = i.far"),
        (("small", "large"), "o.few = i.wide"),
        (("medium", "medium"), "o.few = i.wide AND o.id < 10000"),
        (("medium", "large"), "o.mixed = i.id"),
    ];
    all.extend(repeated.map(|(tables, condition)| {
        join("NestLoop(o i) Memoize(o i) SeqScan(o) IndexOnlyScan(i)", tables, "", condition)
    }));
    for (tables, condition) in [
        (("small", "small"), "i.id < 200"),
        (("large", "small"), "i.id < 2"),
        (("small", "medium"), "o.id < 20"),
        (("small", "small"), "i.id < 200 AND o.a > i.d"),
    ] {
        all.push(join("NestLoop(o i) SeqScan(o) SeqScan(i)", tables, "", condition));
    }
    all
}

pub fn all() -> Vec<String> {
    [scans(), keyed_joins(), loops()].concat()
}
