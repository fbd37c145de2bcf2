//! Why a statement, or a part of it, was left to the server.

use std::fmt;

/// The most relations that one query block may join. The core's sets hold a few more.
pub const MAX_TABLES: usize = 250;

/// Each reason has a name for `cardinal.activity`, and a phrase.
macro_rules! reasons {
    ($($reason:ident = $name:literal: $phrase:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Declined {
            $($reason),*
        }

        impl Declined {
            pub const ALL: &[Declined] = &[$(Declined::$reason),*];

            pub fn name(self) -> &'static str {
                [$($name),*][self as usize]
            }
        }

        impl fmt::Display for Declined {
            fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
                match self {
                    $(Declined::$reason => write!(out, $phrase)),*
                }
            }
        }
    };
}

reasons! {
    NoTable = "no_table": "the statement reads no table",
    Disabled = "disabled": "cardinal.enabled is off",
    NotInstalled = "not_installed": "the extension is not installed in this database",
    KeyLookup = "key_lookup": "a look-up by primary key needs no estimate",
    HintPlan = "pg_hint_plan": "the statement may have hints, and pg_hint_plan is loaded",
    TooManyTables = "too_many_tables": "the query joins more than {MAX_TABLES} tables",
    ParallelOperation = "parallel_operation": "the statement was planned during a parallel operation",
    InsideServerLock = "inside_server_lock": "the statement was planned under one of the server's internal locks",
    CrowdedTransaction = "crowded_transaction": "the transaction holds so much that a subtransaction is slow",
    InsidePlanning = "inside_planning": "the statement belongs to a function that runs deep inside other planning",
    LowMemory = "low_memory": "the connection is nearly out of memory",
    InsideSampling = "inside_sampling": "the statement belongs to a function that was run on a sample",
    NoLegalOrder = "no_legal_order": "the join search found no order that the server accepts",
    Trial = "trial": "feedback is timing PostgreSQL's plan for this statement",
    Slower = "slower": "PostgreSQL's plan for this statement has proved faster",
    Fault = "fault": "an internal error, which is in the server's log",
}

impl Declined {
    /// Whether the statement was any of our business.
    pub fn is_counted(self) -> bool {
        !matches!(self, Declined::NoTable | Declined::NotInstalled)
    }
}
