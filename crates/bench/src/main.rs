//! Measures pg_cardinal against PostgreSQL's own planner, and checks that both return the same rows.

mod adaptive;
mod analyze;
mod connection;
mod cpu;
mod histograms;
mod input;
mod learning;
mod load;
mod output;
mod planner;
mod planning;
mod random;
mod run;
mod server;
mod shapes;
mod sql;
mod sqllogictest;
mod stats;
mod traffic;
mod workload;

use anyhow::Result;
use clap::{Parser, Subcommand};
use std::process::ExitCode;

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Create a database and load a data set into it
    Load(load::Options),
    /// Run a workload with both planners: row estimates, times and results
    Run(run::Options),
    /// Measure planning time alone, on warm and on new connections
    Planning(planning::Options),
    /// Measure what an application sees: new connections, their memory, and the throughput of several
    Traffic(traffic::Options),
    /// Measure ANALYZE with and without the extension, on a copy of the database
    Analyze(analyze::Options),
    /// Compare the kinds of histogram on rare values and narrow ranges, on a copy of the database
    Histograms(histograms::Options),
    /// Check a sqllogictest file's results and measure its planning time, in a scratch database
    Sqllogictest(sqllogictest::Options),
    /// Measure planning time, memory and plan cost of large joins, in a scratch database
    Shapes(shapes::Options),
    /// Time the adaptive join beside the fixed plans, in a scratch database
    Adaptive(adaptive::Options),
    /// Measure the learned correction on functions and recursive CTEs, in a scratch database
    Learning(learning::Options),
    /// Check that random queries return the same rows under both planners, in a scratch database
    Random(random::Options),
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Load(options) => load::main(&options),
        Command::Run(options) => run::main(&options),
        Command::Planning(options) => planning::main(&options),
        Command::Traffic(options) => traffic::main(&options),
        Command::Analyze(options) => analyze::main(&options),
        Command::Histograms(options) => histograms::main(&options),
        Command::Sqllogictest(options) => sqllogictest::main(&options),
        Command::Shapes(options) => shapes::main(&options),
        Command::Adaptive(options) => adaptive::main(&options),
        Command::Learning(options) => learning::main(&options),
        Command::Random(options) => random::main(&options),
    }
}

fn main() -> ExitCode {
    match execute(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cardinal-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}
