//! Building, storing and looking after synopses.

mod access;
mod building;
mod ddl;
mod histograms;
mod planning;
mod servers;
mod sharing;
mod stored;
mod worker;
