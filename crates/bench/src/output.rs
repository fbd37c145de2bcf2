//! Tables on standard output, progress on standard error, JSON in a file.

use anyhow::{Context, Result};
use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

/// Three significant digits or more, and `-` for nothing.
pub fn number(value: impl Into<Option<f64>>) -> String {
    match value.into() {
        None => "-".into(),
        Some(value) if value.abs() >= 100.0 => format!("{value:.0}"),
        Some(value) if value.abs() >= 10.0 => format!("{value:.1}"),
        Some(value) if value.abs() >= 1.0 => format!("{value:.2}"),
        Some(value) => format!("{value:.3}"),
    }
}

/// Such as `3 of 4 (75.0%)`.
pub fn count_of(part: usize, whole: usize) -> String {
    format!("{part} of {whole} ({:.1}%)", 100.0 * part as f64 / whole.max(1) as f64)
}

/// Prints a Markdown table whose first column is text and whose others are numbers.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    let mut lines = vec![header.iter().map(|name| name.to_string()).collect::<Vec<_>>()];
    lines.extend(rows);
    let width = |i: usize| lines.iter().map(|line| line[i].chars().count()).max().unwrap_or(0).max(2);
    let widths: Vec<_> = (0..header.len()).map(width).collect();
    let rule = widths.iter().enumerate().map(|(i, &width)| "-".repeat(width - 1) + if i == 0 { "-" } else { ":" });
    lines.insert(1, rule.collect());
    for line in lines {
        let cell = |(i, text): (usize, &String)| match i {
            0 => format!("{text:<0$}", widths[i]),
            _ => format!("{text:>0$}", widths[i]),
        };
        println!("| {} |", line.iter().enumerate().map(cell).collect::<Vec<_>>().join(" | "));
    }
    println!();
}

/// How a [`Tally`] names NULL.
pub const NONE: &str = "(none)";

/// How often each text came up.
#[derive(Default, serde::Serialize)]
pub struct Tally(BTreeMap<String, usize>);

impl Tally {
    pub fn add(&mut self, text: Option<&str>) {
        *self.0.entry(text.unwrap_or(NONE).into()).or_default() += 1;
    }

    pub fn count(&self, text: &str) -> usize {
        self.0.get(text).copied().unwrap_or(0)
    }

    pub fn total(&self) -> usize {
        self.0.values().sum()
    }

    pub fn print(&self, label: &str) {
        for (text, count) in &self.0 {
            println!("  {label}: {text} ({count})");
        }
    }
}

/// Rewrites one line on a terminal. Elsewhere it prints each tenth of the way, to keep logs short.
pub fn progress(done: usize, total: usize, what: &str) {
    if std::io::stderr().is_terminal() {
        eprint!("\r\x1b[K");
        if done < total {
            eprint!("{done}/{total} {what}");
        }
    } else if done > 0 && done * 10 / total != (done - 1) * 10 / total {
        eprintln!("{done}/{total} {what}");
    }
}

/// Refuses a path that cannot be written before the measuring starts, not after it.
pub fn writable(text: &str) -> Result<PathBuf, String> {
    let path = PathBuf::from(text);
    match path.parent().filter(|folder| !folder.as_os_str().is_empty()) {
        Some(folder) if !folder.is_dir() => Err(format!("there is no folder {}", folder.display())),
        _ if path.is_dir() => Err("this is a folder".into()),
        _ => Ok(path),
    }
}

pub fn write(path: &Path, contents: &str) -> Result<()> {
    std::fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}

#[derive(clap::Args)]
pub struct Json {
    /// Also write the results to this file, as JSON
    #[arg(long, value_name = "FILE", value_parser = writable)]
    json: Option<PathBuf>,
}

impl Json {
    pub fn write(&self, value: &impl serde::Serialize) -> Result<()> {
        self.json.as_ref().map_or(Ok(()), |path| write(path, &(serde_json::to_string_pretty(value)? + "\n")))
    }
}
