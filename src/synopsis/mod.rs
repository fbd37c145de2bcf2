//! Building, storing and caching synopses.

pub fn install() {}
