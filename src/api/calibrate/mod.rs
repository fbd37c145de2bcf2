//! `cardinal.calibrate`: fits the calibrated model's constants to this machine.
//!
//! It makes tables of its own, times queries whose plans are pinned by hints, and rolls all of that back. How often a
//! plan takes each step is read off the planner itself, by nudging one constant at a time, so the fit is of the model
//! exactly as it is used.

mod data;
mod queries;
mod storage;

use crate::cost::calibration;
use crate::cost::calibration::constants;
use crate::pg::encoding::terminated;
use crate::pg::spi;
use cardinal_core::cost::fit::{self, Measurement};
use cardinal_core::cost::{Constants, DISABLED, NANOSECONDS_PER_UNIT};
use pgrx::prelude::*;
use std::ffi::CStr;
use std::time::{Duration, Instant};

/// Each query runs once per round, and its best time counts. A busy moment then spoils one run of many queries.
const MAX_ROUNDS: usize = 7;

/// No round starts after this.
const TIME_FOR_ROUNDS: Duration = Duration::from_secs(20);

/// The relative change to a constant that shows its effect. It is too small to change a plan.
const NUDGE: f64 = 1e-4;

const SETTINGS: &[(&CStr, &CStr)] = &[
    (c"search_path", c"pg_catalog, cardinal, pg_temp"),
    (c"cardinal.enabled", c"on"),
    (c"cardinal.estimator", c"synopsis"),
    (c"cardinal.join_search", c"auto"),
    (c"cardinal.cost_model", c"calibrated"),
    (c"cardinal.feedback", c"off"),
    (c"cardinal.io_weight", c"1"),
    (c"cardinal.cpu_weight", c"1"),
    (c"cardinal.sample_rows", c"30000"),
    (c"max_parallel_workers_per_gather", c"0"),
    (c"jit", c"off"),
    (c"work_mem", c"4MB"),
    (c"hash_mem_multiplier", c"2"),
    (c"enable_sort", c"on"),
    (c"enable_material", c"on"),
    (c"enable_indexonlyscan", c"on"),
    (c"client_min_messages", c"warning"),
];

/// A statement that is planned once and whose rows are thrown away.
struct Prepared {
    plan: pg_sys::SPIPlanPtr,
    cost: f64,
}

impl Prepared {
    /// SPI must be connected, and stay so while the result is used.
    fn new(sql: &str) -> Prepared {
        // SAFETY: the text is one statement, so its cached plan has one planned statement.
        unsafe {
            let plan = pg_sys::SPI_prepare(terminated(sql.as_bytes()).as_ptr(), 0, std::ptr::null_mut());
            let cached = pg_sys::SPI_plan_get_cached_plan(plan);
            let statement = crate::pg::nodes::items::<pg_sys::PlannedStmt>((*cached).stmt_list)
                .next()
                .expect("the text is a query");
            let cost = (*statement.planTree).total_cost;
            pg_sys::ReleaseCachedPlan(cached, std::ptr::null_mut());
            Prepared { plan, cost }
        }
    }

    fn time(&self) -> f64 {
        let start = Instant::now();
        // SAFETY: the plan is valid, and the receiver discards the rows.
        unsafe {
            pg_sys::SPI_execute_plan_extended(
                self.plan,
                &pg_sys::SPIExecuteOptions { dest: pg_sys::None_Receiver, ..Default::default() },
            )
        };
        start.elapsed().as_nanos() as f64
    }
}

/// How often a query's plan takes each step.
fn counts(sql: &str, cost: f64) -> Vec<f64> {
    let count = |(&nudged, value): (&&str, f64)| {
        let mut values = Constants::SHIPPED.values().into_iter();
        let constants = Constants::from_names(|name| {
            values.next().unwrap_or_default() * if name == nudged { 1.0 + NUDGE } else { 1.0 }
        });
        (calibration::with_constants(constants, || Prepared::new(sql).cost) - cost).max(0.0) * NANOSECONDS_PER_UNIT
            / (value * NUDGE)
    };
    Constants::NAMES.iter().zip(Constants::SHIPPED.values()).map(count).collect()
}

fn measure() -> Vec<(String, Measurement)> {
    data::create();
    // SAFETY: the connection is closed by the rollback that follows.
    unsafe { pg_sys::SPI_connect() };
    let mut all: Vec<(Prepared, String, Measurement)> = Vec::new();
    for sql in queries::all() {
        let prepared = calibration::with_constants(Constants::SHIPPED, || Prepared::new(&sql));
        // A server that cannot run the hinted plan, because another extension takes the hints, measures nothing.
        if prepared.cost < DISABLED {
            let measurement = Measurement { counts: counts(&sql, prepared.cost), nanoseconds: f64::MAX };
            all.push((prepared, sql, measurement));
        }
    }
    let start = Instant::now();
    for _ in (0..MAX_ROUNDS).take_while(|_| start.elapsed() < TIME_FOR_ROUNDS) {
        for (prepared, _, measurement) in &mut all {
            measurement.nanoseconds =
                measurement.nanoseconds.min(calibration::with_constants(Constants::SHIPPED, || prepared.time()));
        }
    }
    all.into_iter().map(|(_, sql, measurement)| (sql, measurement)).collect()
}

fn store(constants: &Constants) {
    let rows: Vec<String> =
        Constants::NAMES.iter().zip(constants.values()).map(|(name, value)| format!("('{name}', {value})")).collect();
    let sql = format!(
        "INSERT INTO cardinal.calibration VALUES {} ON CONFLICT (step) DO UPDATE SET nanoseconds = excluded.nanoseconds",
        rows.join(", ")
    );
    spi::run(&terminated(sql.as_bytes()));
}

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn calibrate() -> TableIterator<'static, (name!(step, &'static str), name!(nanoseconds, f64), name!(previous, f64))> {
    // SAFETY: it reads the current role.
    if !unsafe { pg_sys::superuser() } {
        ereport!(ERROR, PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, "must be superuser to calibrate");
    }
    let previous = constants();
    let (queries, measurements): (Vec<String>, Vec<Measurement>) =
        spi::rolled_back(SETTINGS, measure).into_iter().unzip();
    let current = match fit::fit(&measurements) {
        Ok(fitted) => {
            for (sql, measurement) in queries.iter().zip(&measurements) {
                debug1!(
                    "{:.1} ms, predicted {:.2} times that: {sql}",
                    measurement.nanoseconds / 1e6,
                    measurement.ratio(&fitted.constants.values())
                );
            }
            notice!(
                "fitted {} measurements with a median error of {:.0}%",
                measurements.len(),
                100.0 * fitted.median_error
            );
            let constants = storage::measure(fitted.constants);
            store(&constants);
            constants
        }
        Err(reason) => {
            let report = pg_sys::panic::ErrorReport::new(
                PgSqlErrorCode::ERRCODE_WARNING,
                format!("keeping the old constants: {reason}"),
                "calibrate",
            );
            report.set_hint("Calibrate while the machine is otherwise idle.").report(PgLogLevel::WARNING);
            previous
        }
    };
    let tenths = |value: f64| (value * 10.0).round() / 10.0;
    let rows = Constants::NAMES.iter().zip(current.values()).zip(previous.values());
    TableIterator::new(rows.map(move |((&name, value), before)| (name, tenths(value), tenths(before))))
}
