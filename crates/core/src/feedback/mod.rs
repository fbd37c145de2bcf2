//! Learning from executions: how a sub-plan is recognised, where its rows are kept, and when they are forgotten.

pub mod correction;
mod drift;
mod plan_trial;
mod signatures;
pub mod slots;
#[cfg(test)]
mod tests;

pub use drift::TableState;
pub use plan_trial::{PlanTrial, Planner};
pub use signatures::{Predicate, Signatures};

/// Something that returns rows, on one state of its tables' data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Subject {
    pub signature: u64,
    pub version: u64,
}

impl Subject {
    /// Both together, in either order.
    pub fn and(self, other: Subject) -> Subject {
        Subject {
            signature: self.signature.wrapping_add(other.signature),
            version: self.version.wrapping_add(other.version),
        }
    }

    /// A whole of the given kind, which no sum of other parts will equal.
    pub fn sealed(self, kind: u64) -> Subject {
        Subject { signature: hash_combine(self.signature, kind), ..self }
    }
}

/// A subject, and what the learned correction sees of it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Described {
    pub subject: Subject,
    pub sub_plan: correction::SubPlan,
}

impl Described {
    pub fn and(self, other: Described) -> Described {
        Described { subject: self.subject.and(other.subject), sub_plan: self.sub_plan.and(&other.sub_plan) }
    }

    pub fn sealed(self, kind: u64) -> Described {
        Described { subject: self.subject.sealed(kind), sub_plan: self.sub_plan.sealed(kind) }
    }

    /// All that differ from it only in their constants.
    pub fn shape(&self) -> Subject {
        Subject { signature: self.sub_plan.shape.hash, ..self.subject }
    }
}

/// Adds a word to a hash. Sums of results must not collide, so every bit has to reach every other.
pub fn hash_combine(hash: u64, word: u64) -> u64 {
    /// 2^64 over the golden ratio: odd, and without a pattern in its bits.
    const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
    let stir = |value: u64| {
        let product = u128::from(value.wrapping_add(SPREAD)) * u128::from(SPREAD);
        product as u64 ^ (product >> 64) as u64
    };
    stir(stir(hash) ^ word)
}
