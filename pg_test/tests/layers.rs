//! The structure of `src`, which the compiler does not check within one crate.

use std::fs;
use std::path::Path;

/// From the top. A module imports only from rows below its own.
const LAYERS: &[&[&str]] = &[
    &["hooks", "api"],
    &["planner"],
    &["guard"],
    &["rewrite"],
    &["paths"],
    &["cost"],
    &["estimate"],
    &["feedback", "hints"],
    &["executor"],
    &["query"],
    &["sampling"],
    &["stats"],
    &["trace", "settings"],
    &["pg"],
];

const WITHOUT_UNSAFE: &[&str] = &["planner", "guard", "rewrite", "cost", "estimate", "hints"];

struct Source {
    /// Its module's path from the crate's root.
    module: Vec<String>,
    /// Without comments, and with single spaces.
    code: String,
}

impl Source {
    fn new(module: &[&str], text: &str) -> Source {
        let lines = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        let code = lines.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ");
        Source { module: module.iter().map(|name| name.to_string()).collect(), code }
    }

    fn name(&self) -> String {
        self.module.join("::")
    }

    /// The top-level modules that it names, through `crate::` or through enough `super::`s.
    fn imports(&self) -> Vec<&str> {
        let roots = ["crate::".to_owned(), "super::".repeat(self.module.len())];
        let paths = roots.iter().flat_map(|root| self.code.split(root.as_str()).skip(1));
        paths.flat_map(first_segments).filter(|name| *name != self.module[0]).collect()
    }

    fn forbidden_imports(&self) -> Vec<&str> {
        let own = row_of(&self.module[0]);
        // Our plan nodes run when planning is over.
        let highest = if self.module[0] == "executor" { row_of("trace") } else { own + 1 };
        self.imports().into_iter().filter(|name| row_of(name) < highest).collect()
    }

    /// The safe functions that take a raw pointer.
    fn pointer_takers(&self) -> Vec<&str> {
        let takes_pointer = |(at, _): (usize, &str)| {
            let (before, signature) = (&self.code[..at], &self.code[at + "fn ".len()..]);
            let qualifiers = before.rsplit(['{', '}', ';', ']']).next().unwrap();
            let in_extern_block = before.rsplit('}').next().unwrap().contains("unsafe extern");
            let (name, rest) = signature.split_once('(')?;
            let arguments = rest.split(['{', ';']).next().unwrap().rsplit_once(") ->").map_or(rest, |parts| parts.0);
            // A closure that returns a pointer is given none.
            let arguments = arguments.split(['{', ';']).next().unwrap().replace("-> *", "-> ");
            let has_pointer = arguments.contains("*mut ") || arguments.contains("*const ");
            (has_pointer && !qualifiers.contains("unsafe") && !in_extern_block).then_some(name)
        };
        self.code.match_indices("fn ").filter_map(takes_pointer).collect()
    }
}

/// `a` of `a::b`, and `a` and `c` of `{a::{b, d}, c}`.
fn first_segments(path: &str) -> Vec<&str> {
    let word = |at: usize| path[at..].trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
    if !path.starts_with('{') {
        return vec![word(0)];
    }
    let (mut segments, mut depth) = (Vec::new(), 0);
    for (at, c) in path.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        match (depth, c) {
            (0, _) => break,
            (1, '{' | ',') if !word(at + 1).is_empty() => segments.push(word(at + 1)),
            _ => {}
        }
    }
    segments
}

fn row_of(module: &str) -> usize {
    LAYERS.iter().position(|row| row.contains(&module)).unwrap_or_else(|| panic!("`{module}` is in no layer"))
}

fn sources() -> Vec<Source> {
    fn read(dir: &Path, module: &[&str], all: &mut Vec<Source>) {
        for entry in fs::read_dir(dir).unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().to_str().unwrap();
            let inner = [module, &[name]].concat();
            if path.is_dir() {
                read(&path, &inner, all);
            } else if path.extension().is_some_and(|extension| extension == "rs") && inner != ["lib"] {
                all.push(Source::new(if name == "mod" { module } else { &inner }, &fs::read_to_string(&path).unwrap()));
            }
        }
    }
    let mut all = Vec::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../src"), &[], &mut all);
    assert!(all.len() > LAYERS.len());
    all
}

#[track_caller]
fn assert_none(find: impl Fn(&Source) -> Vec<&str>) {
    let sources = sources();
    let found = sources.iter().flat_map(|source| find(source).into_iter().map(|it| format!("{}: {it}", source.name())));
    assert_eq!(found.collect::<Vec<_>>(), Vec::<String>::new());
}

#[test]
fn imports_go_down_the_layers() {
    assert_none(Source::forbidden_imports);
}

#[test]
fn an_import_from_above_or_from_the_same_row_is_found_however_it_is_written() {
    let text = "use crate::{pg::{nodes, plans}, hints};\nuse super::store;\n// crate::api\n\
                fn f() { crate::planner::step(); super::super::paths::plan() }";
    assert_eq!(Source::new(&["feedback", "learner"], text).forbidden_imports(), ["hints", "planner", "paths"]);
}

#[test]
fn layers_that_decide_forbid_unsafe_code() {
    assert_none(|source| {
        let must_forbid = matches!(&source.module[..], [top] if WITHOUT_UNSAFE.contains(&top.as_str()));
        if must_forbid && !source.code.contains("#![forbid(unsafe_code)]") { vec!["allows unsafe"] } else { vec![] }
    });
}

#[test]
fn no_safe_function_takes_a_raw_pointer() {
    assert_none(Source::pointer_takers);
    let text =
        "fn a(p: *mut u8) {} pub unsafe fn b(p: *mut u8) {} fn c(n: u8) -> *mut u8 { x } fn d(p: *const u8) -> u8 {}";
    assert_eq!(Source::new(&["pg"], text).pointer_takers(), ["a", "d"]);
}

#[test]
fn only_compat_tells_the_servers_versions_apart() {
    assert_none(|source| {
        let marks = ["feature = \"pg", "PG_MAJORVERSION_NUM", "PG_VERSION_NUM"];
        marks
            .into_iter()
            .filter(|mark| source.code.contains(mark) && !source.name().starts_with("pg::compat"))
            .collect()
    });
}
