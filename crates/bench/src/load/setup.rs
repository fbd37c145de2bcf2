//! Runs a script a statement at a time, as psql does, and stops at the first error.

use crate::input;
use crate::sql::script::{self, Item, ItemKind};
use anyhow::{Context, Result, bail};
use postgres::Client;
use std::io::Write;
use std::path::Path;

/// These do not change what a script does to the database. pg_dump writes the last two.
const IGNORED_COMMANDS: [&str; 7] = ["\\echo", "\\qecho", "\\timing", "\\pset", "\\x", "\\restrict", "\\unrestrict"];

pub fn run(client: &mut Client, path: &Path) -> Result<()> {
    for item in script::split(&input::read(path)?) {
        run_item(client, &item).with_context(|| format!("{}, line {}", path.display(), item.line))?;
    }
    Ok(())
}

fn run_item(client: &mut Client, item: &Item) -> Result<()> {
    match item.kind {
        ItemKind::Statement { .. } => client.batch_execute(&item.text)?,
        ItemKind::CopyIn { data } => {
            let mut writer = client.copy_in(&item.text)?;
            writer.write_all(data.as_bytes())?;
            writer.finish()?;
        }
        ItemKind::MetaCommand => {
            let name = item.text.split_whitespace().next().unwrap_or_default();
            if !IGNORED_COMMANDS.contains(&name) {
                bail!("{name} is not supported; run this script with psql");
            }
        }
    }
    Ok(())
}
