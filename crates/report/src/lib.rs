//! Plans and costs drawn as self-contained HTML pages: no script, no network, light and dark.

pub mod comparison;
pub mod crossover;
pub mod diagram;
mod explain;
pub mod html;
pub mod plan;
