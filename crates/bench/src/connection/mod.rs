//! Connecting as psql does.

mod parameters;
mod passfile;
mod tls;

use anyhow::{Context, Result, ensure};
use parameters::Parameters;
use postgres::config::SslMode;
use postgres::{Client, Config, NoTls};
use std::io::IsTerminal;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::OnceLock;
use tls::Tls;

const USUAL_SOCKETS: &str = "/var/run/postgresql";
const USUAL_PORT: &str = "5432";

/// What the user has typed. It is asked for once.
static TYPED_PASSWORD: OnceLock<String> = OnceLock::new();

/// Where a database is and whom to connect as.
#[derive(Clone)]
pub struct Database {
    /// Each server to try, with all that the driver takes.
    servers: Vec<Parameters>,
    passfile: PathBuf,
    tls: Tls,
}

impl FromStr for Database {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Database::new(text).map_err(|error| format!("{error:#}"))
    }
}

fn config(server: &Parameters) -> Result<Config> {
    let pair =
        |(key, value): (&String, &String)| format!("{key}='{}' ", value.replace('\\', "\\\\").replace('\'', "\\'"));
    Ok(server.iter().map(pair).collect::<String>().parse()?)
}

impl Database {
    fn new(text: &str) -> Result<Database> {
        let mut common = parameters::resolve(text)?;
        let tls = Tls::take(&mut common)?;
        let passfile = common.remove("passfile").map_or_else(|| parameters::in_home(".pgpass"), PathBuf::from);
        let user = common.remove("user").map_or_else(whoami::username, Ok).context("it names no user")?;
        common.entry("dbname".into()).or_insert(user.clone());
        common.insert("user".into(), user);
        common.entry("application_name".into()).or_insert("cardinal-bench".into());

        let lists = ["host", "hostaddr", "port"].map(|key| common.remove(key).unwrap_or_default());
        let [hosts, addresses, ports] = lists.each_ref().map(|list| list.split(',').collect::<Vec<_>>());
        let count = hosts.len().max(addresses.len());
        ensure!(ports.len() == 1 || ports.len() == count, "it has {} ports for {count} hosts", ports.len());
        let server = |at: usize| {
            let member =
                |list: &[&str], at: usize| list.get(at).filter(|text| !text.is_empty()).map(ToString::to_string);
            let (mut server, address) = (common.clone(), member(&addresses, at));
            server.insert("host".into(), member(&hosts, at).or(address.clone()).unwrap_or(USUAL_SOCKETS.into()));
            server.insert("port".into(), member(&ports, at.min(ports.len() - 1)).unwrap_or(USUAL_PORT.into()));
            server.extend(address.map(|address| ("hostaddr".into(), address)));
            config(&server).map(|_| server)
        };
        Ok(Database { servers: (0..count).map(server).collect::<Result<_>>()?, passfile, tls })
    }

    pub fn name(&self) -> &str {
        &self.servers[0]["dbname"]
    }

    fn changed(&self, key: &str, change: impl Fn(&str) -> String) -> Database {
        let mut changed = self.clone();
        for server in &mut changed.servers {
            let value = server.entry(key.into()).or_default();
            *value = change(value);
        }
        changed
    }

    /// Another database of the same server.
    pub fn sibling(&self, name: &str) -> Database {
        self.changed("dbname", |_| name.into())
    }

    /// The same with a setting that its connections have from the start.
    pub fn with_setting(&self, name: &str, value: &str) -> Database {
        let setting = format!("{name}={value}").replace('\\', "\\\\").replace(' ', "\\ ");
        self.changed("options", |options| format!("{options} -c {setting}"))
    }

    pub fn is_on_this_machine(&self) -> bool {
        self.servers.iter().all(is_socket)
    }

    pub fn connect(&self) -> Result<Client> {
        let mut result = self.connect_to_any();
        let lacks_password = result.as_ref().is_err_and(|error| format!("{error:#}").contains("password missing"));
        if lacks_password && std::io::stdin().is_terminal() {
            let typed = rpassword::prompt_password(format!("Password for user {}: ", self.servers[0]["user"]))?;
            TYPED_PASSWORD.get_or_init(|| typed);
            result = self.connect_to_any();
        }
        result.with_context(|| format!("cannot connect to database \"{}\"", self.name()))
    }

    /// Of several failures, the first says most.
    fn connect_to_any(&self) -> Result<Client> {
        let mut first_error = None;
        for server in &self.servers {
            for &mode in self.tls.attempts(is_socket(server)) {
                match self.connect_to(server, mode) {
                    Ok(client) => return Ok(client),
                    Err(error) => first_error = first_error.or(Some(error)),
                }
            }
        }
        Err(first_error.expect("there is a server to try"))
    }

    fn connect_to(&self, server: &Parameters, mode: SslMode) -> Result<Client> {
        let mut config = config(server)?;
        if config.get_password().is_none() {
            let host = if server["host"] == USUAL_SOCKETS { "localhost" } else { &server["host"] };
            let stored =
                passfile::password(&self.passfile, [host, &server["port"], &server["dbname"], &server["user"]]);
            if let Some(password) = stored.as_ref().or(TYPED_PASSWORD.get()) {
                config.password(password);
            }
        }
        config.ssl_mode(mode);
        Ok(if mode == SslMode::Disable { config.connect(NoTls)? } else { config.connect(self.tls.connector()?)? })
    }
}

fn is_socket(server: &Parameters) -> bool {
    server["host"].starts_with('/') && !server.contains_key("hostaddr")
}
