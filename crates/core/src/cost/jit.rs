//! What compiling a plan takes, and from which cost on that pays.
//!
//! A plan of 10 nodes takes 20 ms to compile and then runs a tenth faster. That pays from 200 ms on, and since the
//! estimate may be twice too high, from an estimate of 400 ms.

use super::NANOSECONDS_PER_UNIT;

/// How many times too high a plan's cost is taken to be.
const SPREAD: f64 = 2.0;

/// A way to compile.
#[derive(Clone, Copy)]
pub struct Compilation {
    nanoseconds_per_node: f64,
    /// The fraction of the running time that it saves.
    saving: f64,
}

pub const PLAIN: Compilation = Compilation { nanoseconds_per_node: 2e6, saving: 0.1 };
/// With optimization and inlining.
pub const OPTIMIZED: Compilation = Compilation { nanoseconds_per_node: 35e6, saving: 0.15 };

impl Compilation {
    pub fn nanoseconds(self, nodes: usize) -> f64 {
        self.nanoseconds_per_node * nodes as f64
    }

    /// The least cost at which it pays for a plan of that many nodes.
    pub fn break_even(self, nodes: usize) -> f64 {
        SPREAD * self.nanoseconds(nodes) / self.saving / NANOSECONDS_PER_UNIT
    }
}
