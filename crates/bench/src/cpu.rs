//! What a connection's backend has used, from `/proc` on the server's machine.

use crate::server::{self, Database};
use postgres::Client;

/// The unit of the times in `/proc/PID/stat`, on every Linux.
const TICK_MS: f64 = 10.0;

#[derive(Clone, Copy)]
pub struct Backend {
    pid: u32,
    /// Otherwise the server reads the files for us, if the role may have it do so.
    is_local: bool,
}

/// Processor time in milliseconds, since some moment.
#[derive(Clone, Copy)]
pub struct CpuTime {
    own: f64,
    /// Of the server's processes that have ended. On a quiet server those are this backend's parallel workers.
    ended: f64,
}

impl CpuTime {
    pub fn since(self, earlier: CpuTime) -> f64 {
        (self.own - earlier.own) + (self.ended - earlier.ended)
    }
}

impl Backend {
    /// `None` if its figures cannot be read.
    pub fn of(database: &Database, client: &mut Client) -> Option<Backend> {
        let pid = server::value(client, "SELECT pg_backend_pid()").ok()?;
        // A server in a container has other process numbers.
        let name = std::fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
        let backend = Backend { pid, is_local: database.is_on_this_machine() && name.starts_with("post") };
        backend.cpu_time(client).map(|_| backend)
    }

    fn read(self, client: &mut Client, pid: u32, file: &str) -> Option<String> {
        let path = format!("/proc/{pid}/{file}");
        if self.is_local {
            return std::fs::read_to_string(path).ok();
        }
        server::value(client, &format!("SELECT pg_read_file('{path}')")).ok()
    }

    /// The fields of `stat` after the name, which may hold spaces. The first is the third of the manual's.
    fn status(self, client: &mut Client, pid: u32) -> Option<Vec<f64>> {
        let text = self.read(client, pid, "stat")?;
        Some(text.rsplit_once(')')?.1.split_whitespace().map(|field| field.parse().unwrap_or(0.0)).collect())
    }

    pub fn cpu_time(self, client: &mut Client) -> Option<CpuTime> {
        const PARENT: usize = 1;
        const CHILDREN_TIMES: std::ops::Range<usize> = 13..15;
        let nanoseconds: f64 = self.read(client, self.pid, "schedstat")?.split_whitespace().next()?.parse().ok()?;
        let postmaster = *self.status(client, self.pid)?.get(PARENT)? as u32;
        let ticks: f64 = self.status(client, postmaster)?.get(CHILDREN_TIMES)?.iter().sum();
        Some(CpuTime { own: nanoseconds / 1e6, ended: ticks * TICK_MS })
    }

    /// The memory that is neither shared nor a file's.
    pub fn private_megabytes(self, client: &mut Client) -> Option<f64> {
        let status = self.read(client, self.pid, "status")?;
        let kilobytes = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?.split_whitespace().next()?;
        Some(kilobytes.parse::<f64>().ok()? / 1024.0)
    }
}
