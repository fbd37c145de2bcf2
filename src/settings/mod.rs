//! The `cardinal.*` settings: here those that steer planning, and in [`synopsis`] those of building and caching.

mod operators;
mod rewrites;
pub mod synopsis;

pub use operators::{FORCE_OPERATORS, OPERATORS};
pub use rewrites::{FORCE_REWRITES, REWRITES, TRUST_FOREIGN_KEYS, disabled_rules};

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum, pg_sys};

/// Where row counts come from. Each falls back to the next.
#[derive(PostgresGucEnum, Clone, Copy, PartialEq, Eq)]
pub enum Estimator {
    #[name = c"synopsis"]
    Synopsis,
    #[name = c"model"]
    Model,
    #[name = c"catalog"]
    Catalog,
    #[name = c"postgres"]
    Postgres,
}

/// Who orders the joins.
#[derive(PostgresGucEnum, Clone, Copy, PartialEq, Eq)]
pub enum JoinSearch {
    #[name = c"auto"]
    Auto,
    #[name = c"bushy"]
    Bushy,
    #[name = c"left_deep"]
    LeftDeep,
    #[name = c"linearized"]
    Linearized,
    #[name = c"greedy"]
    Greedy,
    #[name = c"postgres"]
    Postgres,
}

/// Who costs the plans.
#[derive(PostgresGucEnum, Clone, Copy, PartialEq, Eq)]
pub enum CostModel {
    #[name = c"calibrated"]
    Calibrated,
    #[name = c"postgres"]
    Postgres,
    #[name = c"system_r"]
    SystemR,
}

/// The places where a fault can be provoked.
#[derive(PostgresGucEnum, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    #[name = c"none"]
    Nowhere,
    #[name = c"admission"]
    Admission,
    #[name = c"scan"]
    Scan,
    #[name = c"join"]
    Join,
    #[name = c"finish"]
    Finish,
    #[name = c"recording"]
    Recording,
}

static FAULT: GucSetting<Fault> = GucSetting::<Fault>::new(Fault::Nowhere);

pub static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ESTIMATOR: GucSetting<Estimator> = GucSetting::<Estimator>::new(Estimator::Synopsis);
pub static JOIN_SEARCH: GucSetting<JoinSearch> = GucSetting::<JoinSearch>::new(JoinSearch::Auto);
pub static COST_MODEL: GucSetting<CostModel> = GucSetting::<CostModel>::new(CostModel::Calibrated);
pub static PLAN_TIME_SAMPLING: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static GUARD: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static FEEDBACK: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static IO_WEIGHT: GucSetting<f64> = GucSetting::<f64>::new(1.0);
pub static CPU_WEIGHT: GucSetting<f64> = GucSetting::<f64>::new(1.0);
pub static NET_WEIGHT: GucSetting<f64> = GucSetting::<f64>::new(1.0);

/// Weights beyond this would push ordinary costs past the penalty that marks a disabled operator.
const MAX_WEIGHT: f64 = 1e4;

/// Registers the settings. Modules with settings of their own register those themselves.
pub fn define() {
    let flags = GucFlags::EXPLAIN;
    GucRegistry::define_bool_guc(
        c"cardinal.enabled",
        c"Plans queries with pg_cardinal.",
        c"Off gives exactly PostgreSQL's own plan.",
        &ENABLED,
        GucContext::Userset,
        flags,
    );
    GucRegistry::define_enum_guc(
        c"cardinal.estimator",
        c"Selects where row estimates come from.",
        c"",
        &ESTIMATOR,
        GucContext::Userset,
        flags,
    );
    GucRegistry::define_enum_guc(
        c"cardinal.join_search",
        c"Selects how joins are ordered.",
        c"",
        &JOIN_SEARCH,
        GucContext::Userset,
        flags,
    );
    GucRegistry::define_enum_guc(
        c"cardinal.cost_model",
        c"Selects how plans are costed.",
        c"",
        &COST_MODEL,
        GucContext::Userset,
        flags,
    );
    GucRegistry::define_bool_guc(
        c"cardinal.plan_time_sampling",
        c"Lets planning read a few rows where a synopsis cannot tell.",
        c"",
        &PLAN_TIME_SAMPLING,
        GucContext::Userset,
        flags,
    );
    GucRegistry::define_bool_guc(
        c"cardinal.guard",
        c"Times each statement shape, and leaves to PostgreSQL those where pg_cardinal does not pay.",
        c"",
        &GUARD,
        GucContext::Userset,
        flags,
    );
    GucRegistry::define_bool_guc(
        c"cardinal.feedback",
        c"Learns row counts from executions.",
        c"A recurring statement also returns to PostgreSQL's plan if that proves faster.",
        &FEEDBACK,
        GucContext::Userset,
        flags,
    );
    GucRegistry::define_enum_guc(
        c"cardinal.debug_fault",
        c"Provokes an internal error, to test that statements survive one.",
        c"",
        &FAULT,
        GucContext::Suset,
        GucFlags::NO_SHOW_ALL,
    );
    for (name, about, setting) in [
        (c"cardinal.io_weight", c"Multiplies the cost of reading and writing pages.", &IO_WEIGHT),
        (c"cardinal.cpu_weight", c"Multiplies the cost of handling rows.", &CPU_WEIGHT),
        (c"cardinal.net_weight", c"Multiplies the cost of reaching other servers.", &NET_WEIGHT),
    ] {
        GucRegistry::define_float_guc(name, about, c"", setting, 0.0, MAX_WEIGHT, GucContext::Userset, flags);
    }
    operators::define();
    rewrites::define();
    synopsis::define();
}

/// Makes a misspelled `cardinal.*` setting an error. Runs after every module has registered its own.
pub fn reserve_prefix() {
    // SAFETY: the argument is a static C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(c"cardinal".as_ptr()) }
}

/// Fails if the setting names this place: in a scan with an error of the server's, elsewhere with a panic.
#[inline]
pub fn provoke_fault(place: Fault) {
    if FAULT.get() == place {
        if place == Fault::Scan {
            // SAFETY: a catalog look-up, which raises an internal error because no function has this OID.
            unsafe { pg_sys::get_func_rettype(pg_sys::Oid::INVALID) };
        }
        panic!("cardinal.debug_fault is set");
    }
}
