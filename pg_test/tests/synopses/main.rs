//! Building, storing and looking after synopses. These tests read the stored parts; they do not plan with them.

mod access;
mod building;
mod ddl;
mod servers;
mod stored;
mod worker;
