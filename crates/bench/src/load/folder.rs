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
    let tables = "SELECT relname::text FROM pg_class
        WHERE relkind IN ('r', 'p') AND pg_table_is_visible(oid) AND relnamespace <> 'pg_catalog'::regnamespace";
    let tables: Vec<String> = client.query(tables, &[])?.iter().map(|row| row.get(0)).collect();
    for (name, path) in files {
        let unknown = || format!("{}: schema.sql creates no table \"{name}\"", path.display());
        let table = quote(find(&tables, &name).with_context(unknown)?);
        let rows = copy(client, &table, &path).with_context(|| path.display().to_string())?;
        eprintln!("{name}: {rows} rows");
    }
    for table in &tables {
        if client.query(&format!("SELECT FROM {} LIMIT 1", quote(table)), &[])?.is_empty() {
            eprintln!("warning: table \"{table}\" is empty");
        }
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

fn copy(client: &mut Client, table: &str, path: &Path) -> Result<u64> {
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
    let padded = header.contains(&format!("{} ", separator as char));
    ensure!(!padded, "spaces after the separators would become part of the values; remove them");
    let column = |name: &String| {
        let missing = || format!("the first line must name columns, but {table} has no column \"{name}\"");
        find(&columns, name).map(|name| quote(name)).with_context(missing)
    };
    let list = names.iter().map(column).collect::<Result<Vec<_>>>()?;
    for left_out in columns.iter().filter(|column| !list.contains(&quote(column))) {
        eprintln!("warning: {} has no column \"{left_out}\", which gets its default", path.display());
    }
    let list = list.join(", ");

    let sql = format!("COPY {table} ({list}) FROM STDIN (FORMAT csv, HEADER, DELIMITER '{}')", separator as char);
    let mut writer = client.copy_in(&sql)?;
    let mut quoted = false;
    // The header goes too, so that the server's errors count lines as the file does.
    while !line.is_empty() {
        let blank = !quoted && line.trim_ascii().is_empty();
        quoted ^= line.iter().filter(|&&byte| byte == b'"').count() % 2 == 1;
        // COPY refuses a file whose records end in different ways.
        if !quoted && line.ends_with(b"\r\n") {
            line.remove(line.len() - 2);
        }
        // A blank line is a NULL in a table of one column, and no row in any other.
        if !blank || names.len() == 1 {
            writer.write_all(&line)?;
        }
        line.clear();
        file.read_until(b'\n', &mut line)?;
    }
    writer.finish().map_err(|error| match error.as_db_error().and_then(|error| error.where_()) {
        Some(place) => anyhow!("{place}: {}", crate::server::describe(&error)),
        None => error.into(),
    })
}
