//! The utility hook: after the server's own ANALYZE, builds the synopses of the same tables; after DDL, tidies up.

use crate::pg::locks::Wait;
use crate::pg::nodes::items;
use crate::pg::{errors, surroundings};
use crate::stats::synopsis::build::{self, Job, Locking};
use crate::stats::synopsis::catalog::Class;
use crate::stats::synopsis::{cleanup, compat, store};
use pgrx::pg_sys::{self, Oid, ProcessUtilityContext};
use rustc_hash::FxHashSet;
use std::ffi::{CStr, c_char};
use std::sync::OnceLock;

type Hook = unsafe extern "C-unwind" fn(
    *mut pg_sys::PlannedStmt,
    *const c_char,
    bool,
    ProcessUtilityContext::Type,
    pg_sys::ParamListInfo,
    *mut pg_sys::QueryEnvironment,
    *mut pg_sys::DestReceiver,
    *mut pg_sys::QueryCompletion,
);

unsafe extern "C-unwind" {
    /// Without pgrx's guard, which would cost an error its position and its context.
    fn standard_ProcessUtility(
        statement: *mut pg_sys::PlannedStmt,
        text: *const c_char,
        read_only: bool,
        context: ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        destination: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}

static PREVIOUS: OnceLock<Hook> = OnceLock::new();

pub fn install() {
    // SAFETY: hooks are set while the library loads, in the process's one thread.
    unsafe {
        PREVIOUS.get_or_init(|| pg_sys::ProcessUtility_hook.unwrap_or(standard_ProcessUtility));
        pg_sys::ProcessUtility_hook = Some(process_utility);
    }
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn process_utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    read_only: bool,
    context: ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    let previous = PREVIOUS.get().copied().unwrap_or(standard_ProcessUtility);
    // SAFETY: the arguments are the server's. Errors jump over this frame, which holds nothing with a destructor.
    // A VacuumStmt is still alive after it has run, as it must outlast the commits of its own command.
    unsafe {
        let node = (*statement).utilityStmt;
        let tag = (*node).type_;
        if tag == pg_sys::NodeTag::T_SecLabelStmt {
            pg_sys::panic::pgrx_extern_c_guard(|| cleanup::before_labelling(&*node.cast()));
        }
        surroundings::during_command(tag, || {
            previous(statement, text, read_only, context, parameters, environment, destination, completion)
        });
        let top_level = context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
        let vacuum = (tag == pg_sys::NodeTag::T_VacuumStmt).then(|| &*node.cast::<pg_sys::VacuumStmt>());
        // What ends a transaction or runs inside another command leaves the tidying to a later one.
        let is_whole =
            tag != pg_sys::NodeTag::T_TransactionStmt && context != ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND;
        if vacuum.is_some() || is_whole && cleanup::is_due() {
            // An error is copied to the context that is current now, and a commit deletes the transaction's.
            let (current, portal) = (pg_sys::CurrentMemoryContext, pg_sys::PortalContext);
            if top_level && !portal.is_null() {
                pg_sys::CurrentMemoryContext = portal;
            }
            let result = errors::catch(|| {
                pg_sys::CurrentMemoryContext = current;
                afterwards(tag, vacuum, top_level)
            });
            result.unwrap_or_else(|error| error.jump());
        }
    }
}

fn afterwards(tag: pg_sys::NodeTag, vacuum: Option<&pg_sys::VacuumStmt>, top_level: bool) {
    if surroundings::obstacle().is_some() {
        return;
    }
    let rewritten = cleanup::run();
    let mut tables = match vacuum {
        _ if !store::installed() => return,
        // The server analyzes its own scratch tables so, in REFRESH MATERIALIZED VIEW CONCURRENTLY.
        // SAFETY: this only reads the process's state.
        _ if unsafe { pg_sys::InSecurityRestrictedOperation() } => return,
        Some(statement) if !statement.is_vacuumcmd || option(statement, c"analyze") => tables(statement),
        // These keep the rows and the server's statistics, so the synopsis should not be lost either.
        Some(_) => rewritten,
        None if tag == pg_sys::NodeTag::T_ClusterStmt => rewritten,
        None => return,
    };
    let skips = vacuum.is_some_and(|statement| option(statement, c"skip_locked"));
    // SAFETY: this only reads the transaction's state.
    let commits = !unsafe { pg_sys::IsInTransactionBlock(top_level) };
    if !store::has_unlogged_table() {
        // A temporary table's synopsis would outlive it, in the WAL.
        tables.retain(|&relid| {
            Class::of(relid).is_some_and(|it| it.0.relpersistence as u8 != pg_sys::RELPERSISTENCE_TEMP)
        });
    }
    let (locking, store_wait) = if skips { (Locking::Skip, Wait::Never) } else { (Locking::Wait, Wait::Briefly) };
    build::run(Job { locking, store_wait, commits, strict: false }, &tables);
}

fn option(statement: &pg_sys::VacuumStmt, name: &CStr) -> bool {
    // SAFETY: the options are DefElems, and the server has already accepted the values of its Boolean ones.
    unsafe {
        let named = items::<pg_sys::DefElem>(statement.options).filter(|it| CStr::from_ptr(it.defname) == name);
        named.last().is_some_and(|option| pg_sys::defGetBoolean(option.raw()))
    }
}

/// The tables that the statement names, with their partitions; or all.
fn tables(statement: &pg_sys::VacuumStmt) -> Vec<Oid> {
    if statement.rels.is_null() {
        return build::all_tables();
    }
    let mut tables = Vec::new();
    // SAFETY: the list is of VacuumRelations, each with a name or an OID.
    unsafe {
        for target in items::<pg_sys::VacuumRelation>(statement.rels) {
            let Some(name) = target.relation.as_ref() else {
                tables.push(target.oid);
                continue;
            };
            let (lock, flags) = (pg_sys::NoLock as _, pg_sys::RVROption::RVR_MISSING_OK);
            let relid = pg_sys::RangeVarGetRelidExtended(name, lock, flags, None, std::ptr::null_mut());
            let is_partitioned = Class::of(relid).is_some_and(|class| class.is(pg_sys::RELKIND_PARTITIONED_TABLE));
            let recurses = if compat::ANALYZE_RECURSES { name.inh } else { is_partitioned };
            tables.extend(if recurses { compat::with_descendants(relid) } else { vec![relid] });
        }
    }
    let mut seen = FxHashSet::default();
    tables.retain(|&relid| seen.insert(relid) && Class::of(relid).is_some_and(|class| class.can_be_sampled()));
    tables
}
