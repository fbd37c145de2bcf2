//! The learned correction: predicts an estimate's remaining error for constants that have not been seen.
//!
//! Sub-plans that differ only in their constants have one *shape*. Its [`History`] keeps their executions. A role's
//! [`Network`] is trained on three quarters of those, and a shape is corrected only if the network has beaten our own
//! estimate on the other quarter.

mod network;
#[cfg(test)]
mod tests;
mod training;

pub use network::Network;
pub use training::{Trained, train};

use super::hash_combine;

/// A sub-plan's further tables and predicates only count towards its shape, and its further constants not at all.
const MAX_PARTS: usize = 16;
const MAX_CONSTANTS: usize = 12;

/// A shape keeps its latest executions.
const MAX_EXAMPLES: usize = 160;

/// With fewer, those that are held out prove nothing.
const MIN_EXAMPLES: usize = 32;

/// A shape is worth a history once an estimate has been this many times off.
const NOTABLE_ERROR: f32 = 1.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Constant {
    Number(f64),
    /// The hash of a value that has no size.
    Category(u64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Slot {
    token: u32,
    is_number: bool,
}

/// A sub-plan without its constants: a set of tables and predicates, each known by a hash.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Shape {
    pub hash: u64,
    parts: [u32; MAX_PARTS],
    part_count: u8,
    /// In the order of their tokens, so that the order of a query's conditions does not matter.
    slots: [Slot; MAX_CONSTANTS],
    slot_count: u8,
}

impl Shape {
    fn parts(&self) -> &[u32] {
        &self.parts[..self.part_count.into()]
    }

    fn slots(&self) -> &[Slot] {
        &self.slots[..self.slot_count.into()]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SubPlan {
    pub shape: Shape,
    constants: [f32; MAX_CONSTANTS],
}

impl SubPlan {
    /// A table, a function or a predicate, by its hash without constants.
    pub fn of_part(hash: u64, constants: &[Constant]) -> SubPlan {
        /// A float holds this many bits of a hash exactly.
        const HASH_BITS: u32 = f32::MANTISSA_DIGITS;
        let mut sub_plan = SubPlan::default();
        (sub_plan.shape.hash, sub_plan.shape.parts[0], sub_plan.shape.part_count) = (hash, hash as u32, 1);
        for (&constant, place) in constants.iter().zip(0..) {
            let token = hash_combine(hash, place) as u32;
            let (is_number, value) = match constant {
                Constant::Number(number) if (number as f32).is_finite() => (true, number as f32),
                Constant::Number(_) => (false, 0.0),
                Constant::Category(hash) => (false, (hash_combine(hash, 0) >> (u64::BITS - HASH_BITS)) as f32),
            };
            // A NULL in place of a number makes another shape.
            sub_plan.shape.hash = hash_combine(sub_plan.shape.hash, is_number.into());
            sub_plan.add_constant(Slot { token, is_number }, value);
        }
        sub_plan
    }

    fn add_constant(&mut self, slot: Slot, value: f32) {
        let count = usize::from(self.shape.slot_count);
        if count == MAX_CONSTANTS {
            return;
        }
        let at = self.shape.slots().partition_point(|other| other.token <= slot.token);
        self.shape.slots.copy_within(at..count, at + 1);
        self.constants.copy_within(at..count, at + 1);
        (self.shape.slots[at], self.constants[at]) = (slot, value);
        self.shape.slot_count += 1;
    }

    /// Both together, in either order.
    pub fn and(mut self, other: &SubPlan) -> SubPlan {
        self.shape.hash = self.shape.hash.wrapping_add(other.shape.hash);
        for &part in other.shape.parts().iter().take(MAX_PARTS - self.shape.parts().len()) {
            self.shape.parts[usize::from(self.shape.part_count)] = part;
            self.shape.part_count += 1;
        }
        for (&slot, &value) in other.shape.slots().iter().zip(&other.constants) {
            self.add_constant(slot, value);
        }
        self
    }

    /// A whole of the given kind, which no sum of other parts will equal.
    pub fn sealed(mut self, kind: u64) -> SubPlan {
        self.shape.hash = hash_combine(self.shape.hash, kind);
        self
    }

    fn inputs(&self, estimate: f64) -> Inputs {
        Inputs { constants: self.constants, estimate: estimate.max(1.0) as f32 }
    }
}

/// What tells the sub-plans of one shape apart.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Inputs {
    constants: [f32; MAX_CONSTANTS],
    estimate: f32,
}

#[derive(Clone, Copy, Default)]
struct Example {
    inputs: Inputs,
    /// The logarithm of the actual rows over the estimate.
    error: f32,
}

impl Example {
    /// The same constants are always on the same side.
    fn is_held_out(&self) -> bool {
        self.inputs.constants.iter().fold(0, |hash, value| hash_combine(hash, value.to_bits().into())) % 4 == 0
    }
}

/// What one training has shown of a shape.
#[derive(Clone, Copy, Debug, Default)]
pub struct Approval {
    /// The number of the network.
    network: u64,
    /// The bounds of what it has been shown. It is not asked beyond them.
    least: Inputs,
    greatest: Inputs,
    errors: [f32; 2],
    /// By how much the correction has lately been closer than our estimate, in logarithms.
    gain: f32,
}

impl Approval {
    fn covers(&self, shape: &Shape, inputs: &Inputs) -> bool {
        /// A bound is widened by this part of the range, since new values often lie just outside the old ones.
        const MARGIN: f32 = 0.05;
        let is_within = |value: f32, least: f32, greatest: f32| {
            let margin = MARGIN * (greatest - least);
            (least - margin..=greatest + margin).contains(&value)
        };
        let covers_slot = |(at, slot): (usize, &Slot)| {
            let (least, greatest) = (self.least.constants[at], self.greatest.constants[at]);
            (!slot.is_number && least < greatest) || is_within(inputs.constants[at], least, greatest)
        };
        shape.slots().iter().enumerate().all(covers_slot)
            && is_within(inputs.estimate, self.least.estimate / NOTABLE_ERROR, self.greatest.estimate * NOTABLE_ERROR)
    }
}

/// A finished sub-plan's rows, with our estimate and what the correction made of that.
#[derive(Clone, Copy)]
pub struct Execution {
    pub rows: f64,
    pub estimate: f64,
    pub corrected: Option<f64>,
}

fn log_error(rows: f64, estimate: f64) -> f32 {
    (rows.max(1.0) / estimate.max(1.0)).ln() as f32
}

impl Execution {
    pub fn is_notable(&self) -> bool {
        log_error(self.rows, self.estimate).abs() >= NOTABLE_ERROR.ln()
    }
}

/// The executions of one shape.
#[derive(Clone, Copy)]
pub struct History {
    shape: Shape,
    examples: [Example; MAX_EXAMPLES],
    /// How many there have been, and had been when a training last read them.
    pub executions: usize,
    trained_on: usize,
    /// Whether that training is still going on.
    is_in_training: bool,
    pub approval: Option<Approval>,
}

impl Default for History {
    fn default() -> History {
        let examples = [Example::default(); MAX_EXAMPLES];
        History {
            shape: Shape::default(),
            examples,
            executions: 0,
            trained_on: 0,
            is_in_training: false,
            approval: None,
        }
    }
}

impl History {
    fn examples(&self) -> &[Example] {
        &self.examples[..self.executions.min(MAX_EXAMPLES)]
    }

    /// A correction that has come to do more harm than good is dropped, with all that taught it: what a function reads
    /// can change unseen.
    pub fn add(&mut self, sub_plan: &SubPlan, execution: Execution) {
        /// The weight of the latest execution.
        const RECENCY: f32 = 0.3;
        let error = log_error(execution.rows, execution.estimate);
        if let Some((approval, corrected)) = self.approval.as_mut().zip(execution.corrected) {
            approval.gain += RECENCY * (error.abs() - log_error(execution.rows, corrected).abs() - approval.gain);
            if approval.gain < 0.0 {
                *self = History::default();
            }
        }
        self.shape = sub_plan.shape;
        self.examples[self.executions % MAX_EXAMPLES] = Example { inputs: sub_plan.inputs(execution.estimate), error };
        self.executions += 1;
    }

    /// Trainings come after a quarter more executions each, so they grow rare.
    pub fn is_due(&self) -> bool {
        self.executions >= MIN_EXAMPLES.max(self.trained_on + self.trained_on / 4) && self.has_room_to_gain()
    }

    pub fn note_training(&mut self) {
        (self.trained_on, self.is_in_training) = (self.executions, true);
    }

    pub fn awaits_training(&self) -> bool {
        self.is_in_training || self.is_due()
    }

    /// Nothing comes of a training that began before the history was forgotten.
    pub fn approve(&mut self, approval: Option<Approval>) {
        self.approval = approval.filter(|_| self.is_in_training);
        self.is_in_training = false;
    }

    /// For when the network is gone.
    pub fn forget_training(&mut self) {
        (self.approval, self.trained_on) = (None, 0);
    }

    fn has_room_to_gain(&self) -> bool {
        let notable = self.examples().iter().filter(|example| example.error.abs() >= NOTABLE_ERROR.ln()).count();
        self.executions >= MIN_EXAMPLES && notable * 10 >= self.examples().len()
    }
}

impl Approval {
    fn is_for(&self, network: &Network) -> bool {
        self.network == network.number
    }

    /// How many times closer than our estimate the correction has lately been.
    pub fn gain(&self) -> f64 {
        f64::from(self.gain).exp()
    }

    /// The corrected rows, if the network is the one that was approved and has seen the like.
    pub fn correct(&self, network: &Network, sub_plan: &SubPlan, estimate: f64) -> Option<f64> {
        let inputs = sub_plan.inputs(estimate);
        if !self.is_for(network) || !self.covers(&sub_plan.shape, &inputs) {
            return None;
        }
        let error = network.predict(&sub_plan.shape, &inputs).max(self.errors[0]).min(self.errors[1]);
        Some((f64::from(inputs.estimate) * f64::from(error).exp()).max(1.0))
    }
}
