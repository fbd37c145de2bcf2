//! Why a statement, or a part of it, was left to the server.

use std::fmt;
use strum::{EnumCount, EnumIter, FromRepr, IntoStaticStr};

/// The most relations that one query block may join. The core's sets hold a few more.
pub const MAX_TABLES: usize = 250;

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, FromRepr, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Declined {
    NoTable,
    Disabled,
    NotInstalled,
    KeyLookup,
    #[strum(serialize = "pg_hint_plan")]
    HintPlan,
    TooManyTables,
    ParallelOperation,
    InsideServerLock,
    CrowdedTransaction,
    InsidePlanning,
    LowMemory,
    InsideSampling,
    NoLegalOrder,
    Trial,
    Slower,
    SamePlan,
    Short,
    NoGain,
    ApproximateIndex,
    OtherStorage,
    CustomNode,
    Fault,
}

impl Declined {
    /// Its `outcome` in `cardinal.activity`.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether it is the guard's decision, which later runs may change.
    pub fn is_by_guard(self) -> bool {
        matches!(self, Declined::SamePlan | Declined::Short | Declined::NoGain)
    }

    /// Whether the statement was any of our business.
    pub fn is_counted(self) -> bool {
        !matches!(self, Declined::NoTable | Declined::NotInstalled)
    }
}

impl fmt::Display for Declined {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        use Declined::*;
        match self {
            NoTable => write!(out, "the statement reads no table"),
            Disabled => write!(out, "cardinal.enabled is off"),
            NotInstalled => write!(out, "the extension is not installed in this database"),
            KeyLookup => write!(out, "a look-up by primary key needs no estimate"),
            HintPlan => write!(out, "the statement may have hints, and pg_hint_plan is loaded"),
            TooManyTables => write!(out, "the query joins more than {MAX_TABLES} tables"),
            ParallelOperation => write!(out, "the statement was planned during a parallel operation"),
            InsideServerLock => write!(out, "the statement was planned under one of the server's internal locks"),
            CrowdedTransaction => write!(out, "the transaction holds so much that a subtransaction is slow"),
            InsidePlanning => write!(out, "the statement belongs to a function that runs deep inside other planning"),
            LowMemory => write!(out, "the connection is nearly out of memory"),
            InsideSampling => write!(out, "the statement belongs to a function that was run on a sample"),
            NoLegalOrder => write!(out, "the join search found no order that the server accepts"),
            Trial => write!(out, "feedback is timing PostgreSQL's plan for this statement"),
            Slower => write!(out, "PostgreSQL's plan for this statement has proved faster"),
            SamePlan => write!(out, "the guard found that PostgreSQL makes the same plan, and sooner"),
            Short => write!(out, "the guard found the statement too short to gain from a better plan"),
            NoGain => write!(out, "the guard found PostgreSQL's plan at least as fast"),
            ApproximateIndex => {
                write!(out, "the choice of an extension's nearest-neighbour index may change the result")
            }
            OtherStorage => write!(out, "a table has an access method other than heap"),
            CustomNode => write!(out, "another extension offers plan nodes of its own"),
            Fault => write!(out, "an internal error, which is in the server's log"),
        }
    }
}
