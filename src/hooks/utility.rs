//! The utility hook: marks DDL while it runs, and afterwards lets the synopses catch up with the command.

use super::object_access;
use crate::pg::nodes::Ptr;
use crate::pg::vacuum_command::VacuumCommand;
use crate::pg::{errors, explain_output, surroundings};
use crate::stats::synopsis::{self, FinishedCommand, cleanup};
use crate::trace::explained;
use pgrx::pg_sys::{self, NodeTag, ProcessUtilityContext};
use std::ffi::c_char;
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

fn name_rules(explain: Ptr<pg_sys::ExplainStmt>, receiver: Ptr<pg_sys::DestReceiver>) {
    let rules = explained::take();
    if !rules.is_empty() {
        explain_output::add_line(explain, receiver, &format!("Rewritten by: {}", rules.names().join(", ")));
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
        if tag == NodeTag::T_SecLabelStmt {
            pg_sys::panic::pgrx_extern_c_guard(|| object_access::before_labelling(Ptr::of(node.cast())));
        }
        if tag == NodeTag::T_ExplainStmt {
            explained::take();
        }
        surroundings::during_command(tag, || {
            previous(statement, text, read_only, context, parameters, environment, destination, completion)
        });
        if tag == NodeTag::T_ExplainStmt {
            errors::guarded(|| name_rules(Ptr::of(node.cast()), Ptr::of(destination)));
        }
        let top_level = context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
        let finished = match tag {
            NodeTag::T_VacuumStmt => FinishedCommand::Vacuum(VacuumCommand(Ptr::of(node.cast()))),
            NodeTag::T_ClusterStmt => FinishedCommand::Cluster,
            _ => FinishedCommand::Other,
        };
        // What ends a transaction or runs inside another command leaves the tidying to a later one.
        let is_whole =
            tag != NodeTag::T_TransactionStmt && context != ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND;
        if tag == NodeTag::T_VacuumStmt || (is_whole && cleanup::is_due()) {
            // An error is copied to the context that is current now, and a commit deletes the transaction's.
            let (current, portal) = (pg_sys::CurrentMemoryContext, pg_sys::PortalContext);
            if top_level && !portal.is_null() {
                pg_sys::CurrentMemoryContext = portal;
            }
            let result = errors::catch(|| {
                pg_sys::CurrentMemoryContext = current;
                synopsis::after_command(finished, top_level)
            });
            result.unwrap_or_else(|error| error.jump());
        }
    }
}
