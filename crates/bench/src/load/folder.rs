//! A data set in a folder: `schema.sql`, a CSV file with a header per table, and `indexes.sql`.

use crate::input;
use crate::server::quote;
use anyhow::{Context, Result, anyhow, ensure};
use postgres::Client;
use std::io::{BufRead, Write};
use std::path::Path;

pub fn load(client: &mut Client, folder: &Path) -> Result<()> {
    run_script(client, &folder.join("schema.sql"))?;
    // Under this style 01/02/2024 is an error, where the default would guess that the month comes first.
    client.batch_execute("SET LOCAL datestyle = 'ISO, YMD'")?;
    let files = input::files(folder, &[".csv", ".csv.gz"])?;
    if let Some(pair) = files.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Err(anyhow!("{} and {} are for the same table; remove one", pair[0].1.display(), pair[1].1.display()));
    }
    for (table, path) in files {
        let rows = copy(client, &table, &path).with_context(|| path.display().to_string())?;
        eprintln!("{table}: {rows} rows");
    }
    let indexes = folder.join("indexes.sql");
    if indexes.exists() { run_script(client, &indexes) } else { Ok(()) }
}

fn run_script(client: &mut Client, path: &Path) -> Result<()> {
    client.batch_execute(&input::read(path)?).with_context(|| path.display().to_string())
}

/// The name spelled exactly so, or else the one that differs in case only.
fn find<'a>(names: &'a [String], wanted: &str) -> Option<&'a String> {
    let any_case = || names.iter().find(|name| name.to_lowercase() == wanted.to_lowercase());
    names.iter().find(|name| *name == wanted).or_else(any_case)
}

fn copy(client: &mut Client, name: &str, path: &Path) -> Result<u64> {
    let tables =
        "SELECT array_agg(relname::text) FROM pg_class WHERE relkind IN ('r', 'p') AND pg_table_is_visible(oid)";
    let tables: Vec<String> = client.query_one(tables, &[])?.get(0);
    let table = quote(find(&tables, name).with_context(|| format!("schema.sql creates no table \"{name}\""))?);
    let select = client.prepare(&format!("TABLE {table}"))?;
    let columns: Vec<_> = select.columns().iter().map(|column| column.name().to_string()).collect();

    let mut file = input::open(path)?;
    let mut line = Vec::new();
    file.read_until(b'\n', &mut line)?;
    let header = std::str::from_utf8(&line).ok().filter(|line| !line.contains('\0'));
    let header = header.context("this is not UTF-8; save the file as UTF-8")?.trim_end_matches(['\r', '\n']);
    ensure!(!header.contains('\r'), "lines end in a bare carriage return; save the file with LF or CRLF");
    let (separator, names) = input::header(header);
    ensure!(!names.is_empty(), "the first line must name the columns");
    let column = |name: &String| {
        let missing = || format!("the first line must name columns, but {table} has no column \"{name}\"");
        find(&columns, name).map(|name| quote(name)).with_context(missing)
    };
    let list = names.iter().map(column).collect::<Result<Vec<_>>>()?.join(", ");

    let sql = format!("COPY {table} ({list}) FROM STDIN (FORMAT csv, HEADER, DELIMITER '{}')", separator as char);
    let mut writer = client.copy_in(&sql)?;
    let mut quoted = false;
    // The header goes too, so that the server's errors count lines as the file does.
    while !line.is_empty() {
        // A blank line is a NULL in a table of one column, and no row in any other.
        if quoted || names.len() == 1 || !line.trim_ascii().is_empty() {
            writer.write_all(&line)?;
        }
        quoted ^= line.iter().filter(|&&byte| byte == b'"').count() % 2 == 1;
        line.clear();
        file.read_until(b'\n', &mut line)?;
    }
    writer.finish().map_err(|error| match error.as_db_error().and_then(|error| error.where_()) {
        Some(place) => anyhow!("{place}: {}", crate::server::describe(&error)),
        None => error.into(),
    })
}
