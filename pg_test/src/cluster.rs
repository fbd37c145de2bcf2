//! A server that belongs to one test.

use crate::{Session, wait_until};
use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::atomic::{AtomicUsize, Ordering};

fn scratch() -> PathBuf {
    std::env::var_os("CARDINAL_SCRATCH").expect("this test needs a server: run it with `make test-cluster`").into()
}

pub(crate) fn shared_dir() -> PathBuf {
    scratch().join("main")
}

/// A name that no other test has, in this process or another.
pub(crate) fn unique_name() -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("t{}_{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed))
}

/// A private cluster with the library preloaded and autovacuum off. Dropping it stops and removes it.
pub struct Cluster {
    dir: PathBuf,
    /// The library that a start installs, if it is not the one just built.
    library: Option<PathBuf>,
}

impl Cluster {
    /// Creates and starts a cluster. `settings` are lines of postgresql.conf.
    pub fn start(settings: &[&str]) -> Cluster {
        Cluster::empty(None).init(settings)
    }

    /// The same with another build of the library, in a copy of the server that no other test uses.
    pub fn start_with_library(library: &Path, settings: &[&str]) -> Cluster {
        Cluster::empty(Some(library.into())).init(settings)
    }

    fn init(self, settings: &[&str]) -> Cluster {
        self.script("init", &[]);
        self.configure(&["autovacuum = off"]);
        self.configure(settings);
        self.restart();
        self
    }

    fn empty(library: Option<PathBuf>) -> Cluster {
        let (dir, shared) = (scratch().join(unique_name()), shared_dir());
        fs::create_dir(&dir).unwrap();
        chown(&dir, Some(fs::metadata(&shared).unwrap().uid()), None).unwrap();
        if library.is_none() {
            symlink(shared.join("server"), dir.join("server")).unwrap();
        }
        Cluster { dir, library }
    }

    /// The socket's directory, for `host=`. The cluster's owner can write here.
    pub fn host(&self) -> &Path {
        &self.dir
    }

    /// A connection to a new database with the extension.
    pub fn database(&self) -> Session {
        Session::in_new_database(&self.dir)
    }

    /// A superuser's connection to a database that exists.
    pub fn connect(&self, database: &str) -> Session {
        Session::connect(&self.dir, database, "postgres")
    }

    /// Appends lines to postgresql.conf, for the next restart or reload.
    pub fn configure(&self, settings: &[&str]) {
        let mut file = fs::File::options().append(true).open(self.dir.join("data/postgresql.conf")).unwrap();
        writeln!(file, "{}", settings.join("\n")).unwrap();
    }

    /// Starts the server, after a clean shutdown if it is running.
    pub fn restart(&self) {
        self.script("start", &[]);
    }

    /// The same with more options for `postgres`.
    pub fn start_with(&self, options: &str) {
        self.script("start", &[options]);
    }

    /// Installs the library just built in place of the one given to [`Cluster::start_with_library`], and restarts.
    pub fn restart_with_new_library(&mut self) {
        self.library = None;
        self.restart();
    }

    /// Shuts down cleanly.
    pub fn stop(&self) {
        self.script("stop", &[]);
    }

    /// Stops without a checkpoint and starts again, through crash recovery.
    pub fn crash(&self) {
        self.script("stop", &["immediate"]);
        self.restart();
    }

    /// Starts a hot standby that streams from this cluster.
    pub fn standby(&self) -> Cluster {
        let standby = Cluster::empty(None);
        let data = standby.dir.join("data");
        self.run("pg_basebackup", &["-D", data.to_str().unwrap(), "-R", "--checkpoint=fast", "--no-sync"]);
        standby.restart();
        standby
    }

    /// Waits until this standby has replayed all that `primary` has committed.
    pub fn catch_up_with(&self, primary: &Cluster) {
        let lsn: String = primary.connect("postgres").value("SELECT pg_current_wal_lsn()");
        let mut session = self.connect("postgres");
        wait_until("the standby catches up", || {
            session.text(&format!("SELECT pg_last_wal_replay_lsn() >= '{lsn}'")) == "t"
        });
    }

    /// Makes this standby a primary.
    pub fn promote(&self) {
        assert_eq!(self.connect("postgres").text("SELECT pg_promote()"), "t");
    }

    /// Runs one of the server's programs, such as pg_dump, against this cluster and returns what it prints.
    pub fn run(&self, program: &str, arguments: &[&str]) -> String {
        self.script("run", &[&[program], arguments].concat())
    }

    /// Runs a program that must fail, and returns its messages.
    pub fn run_failing(&self, program: &str, arguments: &[&str]) -> String {
        let output = self.try_script("run", &[&[program], arguments].concat()).unwrap();
        assert!(!output.status.success(), "{program} {arguments:?} succeeded");
        String::from_utf8_lossy(&output.stderr).into_owned()
    }

    /// The server's log so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.join("log")).unwrap_or_default()).into_owned()
    }

    fn script(&self, command: &str, arguments: &[&str]) -> String {
        let output = self.try_script(command, arguments).unwrap();
        assert!(output.status.success(), "{command} {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    fn try_script(&self, command: &str, arguments: &[&str]) -> std::io::Result<Output> {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/cluster.sh");
        let mut script = Command::new(script);
        if let Some(library) = &self.library {
            script.env("LIBRARY", library);
        }
        script.arg(command).arg(&self.dir).args(arguments).output()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("log of {}:\n{}", self.dir.display(), self.log());
        }
        let _ = self.try_script("stop", &["immediate"]);
        let _ = fs::remove_dir_all(&self.dir);
    }
}
