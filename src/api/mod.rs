//! The SQL functions, and the rows of the views.

mod activity;
mod calibrate;
mod crossover;
mod feedback;
mod inspect;
mod last_plan;
mod statements;
mod synopses;
mod triggers;
