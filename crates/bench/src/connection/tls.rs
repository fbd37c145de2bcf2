//! TLS as libpq's `sslmode`, `sslrootcert`, `sslcert` and `sslkey` ask for it.

use super::parameters::{Parameters, in_home};
use anyhow::{Context, Result, bail, ensure};
use openssl::ssl::{SslConnector, SslFiletype, SslMethod, SslVerifyMode};
use openssl::x509::store::X509StoreBuilder;
use postgres::config::SslMode;
use postgres_openssl::MakeTlsConnector;
use std::path::PathBuf;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone)]
pub struct Tls {
    mode: Mode,
    /// `None` for the system's authorities.
    root: Option<PathBuf>,
    certificate: PathBuf,
    key: PathBuf,
}

impl Tls {
    /// Takes its own parameters away.
    pub fn take(parameters: &mut Parameters) -> Result<Tls> {
        let mut file = |key: &str, usual: &str| parameters.remove(key).map_or_else(|| in_home(usual), PathBuf::from);
        let root = Some(file("sslrootcert", ".postgresql/root.crt")).filter(|root| root.as_os_str() != "system");
        let certificate = file("sslcert", ".postgresql/postgresql.crt");
        let key = file("sslkey", ".postgresql/postgresql.key");
        let mode = match parameters.remove("sslmode").as_deref() {
            Some("verify-full") => Mode::VerifyFull,
            None if root.is_none() => Mode::VerifyFull,
            Some(_) if root.is_none() => bail!("sslrootcert=system needs sslmode=verify-full"),
            Some("disable") => Mode::Disable,
            Some("allow") => Mode::Allow,
            Some("prefer") | None => Mode::Prefer,
            Some("require") => Mode::Require,
            Some("verify-ca") => Mode::VerifyCa,
            Some(other) => {
                bail!("sslmode is \"{other}\"; use disable, allow, prefer, require, verify-ca or verify-full")
            }
        };
        Ok(Tls { mode, root, certificate, key })
    }

    /// The ways to try, in order. A socket in the file system never uses TLS.
    pub fn attempts(&self, is_socket: bool) -> &[SslMode] {
        match self.mode {
            _ if is_socket => &[SslMode::Disable],
            Mode::Disable => &[SslMode::Disable],
            Mode::Allow => &[SslMode::Disable, SslMode::Prefer],
            Mode::Prefer => &[SslMode::Prefer, SslMode::Disable],
            _ => &[SslMode::Require],
        }
    }

    pub fn connector(&self) -> Result<MakeTlsConnector> {
        let mut builder = SslConnector::builder(SslMethod::tls())?;
        let cannot = |path: &PathBuf| format!("cannot use {}", path.display());
        match &self.root {
            None => {}
            Some(root) if root.exists() => {
                builder.set_cert_store(X509StoreBuilder::new()?.build());
                builder.set_ca_file(root).with_context(|| cannot(root))?;
            }
            Some(root) => {
                let way_out = "name one with sslrootcert, or use sslrootcert=system";
                ensure!(self.mode < Mode::VerifyCa, "there is no root certificate {}; {way_out}", root.display());
                builder.set_verify(SslVerifyMode::NONE);
            }
        }
        if self.certificate.exists() {
            builder.set_certificate_chain_file(&self.certificate).with_context(|| cannot(&self.certificate))?;
            builder.set_private_key_file(&self.key, SslFiletype::PEM).with_context(|| cannot(&self.key))?;
        }
        let mut connector = MakeTlsConnector::new(builder.build());
        let checks_name = self.mode == Mode::VerifyFull;
        connector.set_callback(move |connection, _| {
            connection.set_verify_hostname(checks_name);
            Ok(())
        });
        Ok(connector)
    }
}
