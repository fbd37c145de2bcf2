//! The SQL functions that show plans: `compare`, `estimates`, `report` and the diagrams.
//!
//! Each runs `EXPLAIN` as the caller, in a subtransaction that is always rolled back. Text arguments arrive as bytes,
//! because they are in the database's encoding and pgrx's strings must be UTF-8.

mod compare;
mod diagrams;
mod statement;
