//! libpq's connection parameters: from a name, a `key=value` string or a URL, then a service, then the environment.

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;
use std::collections::BTreeMap;
use std::env::var;
use std::path::PathBuf;

pub type Parameters = BTreeMap<String, String>;

const VARIABLES: [(&str, &str); 15] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
];

pub fn in_home(name: &str) -> PathBuf {
    std::env::home_dir().unwrap_or_default().join(name)
}

pub fn resolve(text: &str) -> Result<Parameters> {
    let mut parameters = parse(text)?;
    let service = parameters.remove("service").or_else(|| var("PGSERVICE").ok());
    let of_service = service.map(|name| read_service(&name)).transpose()?.unwrap_or_default();
    let of_environment = VARIABLES.iter().filter_map(|&(key, variable)| Some((key.into(), var(variable).ok()?)));
    parameters.retain(|_, value| !value.is_empty());
    for (key, value) in of_service.into_iter().chain(of_environment).filter(|(_, value)| !value.is_empty()) {
        parameters.entry(key).or_insert(value);
    }
    Ok(parameters)
}

fn parse(text: &str) -> Result<Parameters> {
    match ["postgresql://", "postgres://"].iter().find_map(|scheme| text.strip_prefix(scheme)) {
        Some(rest) => parse_url(rest),
        None if text.contains('=') => parse_pairs(text),
        None => Ok([("dbname".into(), text.into())].into()),
    }
}

fn parse_pairs(text: &str) -> Result<Parameters> {
    let (mut parameters, mut rest) = (Parameters::new(), text.trim_start());
    while !rest.is_empty() {
        let (key, after) = rest.split_once('=').context("a word has no \"=\"; quote a value that has spaces")?;
        let after = after.trim_start();
        let is_quoted = after.starts_with('\'');
        let (mut characters, mut value) = (after[usize::from(is_quoted)..].chars(), String::new());
        loop {
            match characters.next() {
                Some('\\') => value.extend(characters.next()),
                Some('\'') if is_quoted => break,
                None if is_quoted => bail!("the value of {} lacks its closing quote", key.trim()),
                Some(character) if is_quoted || !character.is_whitespace() => value.push(character),
                _ => break,
            }
        }
        parameters.insert(key.trim().into(), value);
        rest = characters.as_str().trim_start();
    }
    Ok(parameters)
}

/// `[user[:password]@][host[:port][,...]][/dbname][?key=value&...]`
fn parse_url(rest: &str) -> Result<Parameters> {
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, dbname) = rest.split_once('/').unwrap_or((rest, ""));
    let (login, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports): (Vec<&str>, Vec<&str>) = servers
        .split(',')
        .map(|server| server.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).unwrap_or((server, "")))
        .map(|(host, port)| (host.trim_matches(['[', ']']), port))
        .unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let mut pairs =
        vec![("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", dbname)];
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        pairs.push(pair.split_once('=').context("a parameter of the URL has no \"=\"")?);
    }
    let decode = |(key, value): (&str, &str)| Ok((key.into(), percent_decode_str(value).decode_utf8()?.into_owned()));
    pairs.into_iter().map(decode).collect()
}

fn read_service(name: &str) -> Result<Parameters> {
    let own = var("PGSERVICEFILE").map_or_else(|_| in_home(".pg_service.conf"), PathBuf::from);
    let system = PathBuf::from(var("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into())).join("pg_service.conf");
    let texts = [own, system].map(|path| std::fs::read_to_string(path).unwrap_or_default());
    let heading = format!("[{name}]");
    let mut lines = texts.iter().flat_map(|text| text.lines().chain(["["])).map(str::trim);
    ensure!(lines.any(|line| line == heading), "no service file defines \"{name}\"");
    let section = lines.take_while(|line| !line.starts_with('[')).filter(|line| !line.starts_with('#'));
    Ok(section
        .filter_map(|line| line.split_once('='))
        .map(|(key, value)| (key.trim().into(), value.trim().into()))
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> String {
        let given = parse(text).unwrap().into_iter().filter(|(_, value)| !value.is_empty());
        given.map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join("|")
    }

    #[test]
    fn both_forms_are_read_as_libpq_reads_them() {
        assert_eq!(shown(r"host = a  password='it\'s x' dbname=b\ c"), "dbname=b c|host=a|password=it's x");
        assert_eq!(
            shown("postgresql://me:p%40ss@[::1]:5433,b/my%20db?sslmode=verify-full"),
            "dbname=my db|host=::1,b|password=p@ss|port=5433,|sslmode=verify-full|user=me"
        );
        assert_eq!(shown("postgres:///shop?host=%2Frun"), "dbname=shop|host=/run");
        assert!(parse("password='x").unwrap_err().to_string().contains("closing quote"));
    }
}
