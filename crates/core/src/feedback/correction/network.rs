//! A set network, in the manner of MSCN (Kipf and others, 2019).
//!
//! Each element of a sub-plan, be it a table, a predicate, a constant or our estimate, has a token and a value. The first
//! layer embeds each by its token's own weights and sums them. A second layer and the output follow.
//!
//! Its weights are plain arrays, so that it can lie in shared memory and be run there.

use super::{Inputs, Shape};
use crate::feedback::hash_combine;

pub(super) const WIDTH: usize = 32;
pub(super) const MAX_TOKENS: usize = 384;

/// An element's features: 1, its value, and its value's logarithm.
pub(super) const FEATURES: usize = 3;

pub(super) type Vector = [f32; WIDTH];

/// The weights are rows: the second layer's, its bias, the output's, and then each token's for each feature.
const BIAS: usize = WIDTH;
const OUTPUT: usize = WIDTH + 1;
pub(super) const FIRST_EMBEDDING: usize = WIDTH + 2;

/// What a unit passes on of a negative sum, so that none dies in training.
const LEAK: f32 = 0.05;

/// Makes a feature's mean 0 and its deviation 1.
#[derive(Clone, Copy, Default)]
pub(super) struct Standardized {
    pub mean: f32,
    pub scale: f32,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Token {
    pub name: u32,
    pub scales: [Standardized; 2],
}

#[derive(Clone, Copy)]
pub struct Network {
    /// Tells one training's result from another's.
    pub(super) number: u64,
    /// They ascend by name.
    pub(super) tokens: [Token; MAX_TOKENS],
    pub(super) token_count: usize,
    pub(super) weights: [Vector; FIRST_EMBEDDING + FEATURES * MAX_TOKENS],
}

impl Default for Network {
    fn default() -> Network {
        let weights = [[0.0; WIDTH]; FIRST_EMBEDDING + FEATURES * MAX_TOKENS];
        Network { number: 0, tokens: [Token::default(); MAX_TOKENS], token_count: 0, weights }
    }
}

/// Each element's token and value. A category is a token of its own.
pub(super) fn elements(shape: &Shape, inputs: &Inputs) -> impl Iterator<Item = (u32, f32)> {
    let constants = shape.slots().iter().zip(inputs.constants).map(|(slot, value)| match slot.is_number {
        true => (slot.token, value),
        false => (hash_combine(slot.token.into(), value.to_bits().into()) as u32, 0.0),
    });
    let estimate = (hash_combine(shape.hash, 0) as u32, inputs.estimate);
    shape.parts().iter().map(|&part| (part, 0.0)).chain(constants).chain([estimate])
}

pub(super) fn raw_features(value: f32) -> [f32; 2] {
    [value, value.abs().ln_1p().copysign(value)]
}

/// A row of weights, and the feature that it is multiplied by.
pub(super) type Input = (usize, f32);

/// The sums of both layers, before their activation.
pub(super) struct Activations {
    first: Vector,
    second: Vector,
    pub output: f32,
}

fn slope(sum: f32) -> f32 {
    if sum > 0.0 { 1.0 } else { LEAK }
}

fn activated(sums: &Vector) -> Vector {
    sums.map(|sum| sum * slope(sum))
}

fn add_scaled(sum: &mut Vector, row: &Vector, factor: f32) {
    for (sum, weight) in sum.iter_mut().zip(row) {
        *sum += factor * weight;
    }
}

fn dot(a: &Vector, b: &Vector) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

impl Network {
    /// A token that training has not met adds nothing.
    pub(super) fn encode(&self, shape: &Shape, inputs: &Inputs) -> impl Iterator<Item = Input> {
        let tokens = &self.tokens[..self.token_count];
        let known = elements(shape, inputs)
            .filter_map(|(name, value)| Some((tokens.binary_search_by_key(&name, |token| token.name).ok()?, value)));
        let features = known.flat_map(|(at, value)| {
            let (raw, scales) = (raw_features(value), tokens[at].scales);
            let [plain, logarithm] =
                [0, 1].map(|feature| (raw[feature] - scales[feature].mean) * scales[feature].scale);
            (FIRST_EMBEDDING + FEATURES * at..).zip([1.0, plain, logarithm])
        });
        features.filter(|&(_, feature)| feature != 0.0)
    }

    pub(super) fn forward(&self, inputs: impl Iterator<Item = Input>) -> Activations {
        let (mut first, mut second) = ([0.0; WIDTH], self.weights[BIAS]);
        for (row, feature) in inputs {
            add_scaled(&mut first, &self.weights[row], feature);
        }
        for (row, unit) in self.weights.iter().zip(activated(&first)) {
            add_scaled(&mut second, row, unit);
        }
        Activations { first, second, output: dot(&activated(&second), &self.weights[OUTPUT]) }
    }

    /// Adds the gradient of a loss whose derivative by the output is `derivative`.
    pub(super) fn backward(&self, inputs: &[Input], sums: &Activations, derivative: f32, gradient: &mut [Vector]) {
        add_scaled(&mut gradient[OUTPUT], &activated(&sums.second), derivative);
        let by_second: Vector =
            std::array::from_fn(|unit| derivative * self.weights[OUTPUT][unit] * slope(sums.second[unit]));
        add_scaled(&mut gradient[BIAS], &by_second, 1.0);
        for (row, unit) in gradient.iter_mut().zip(activated(&sums.first)) {
            add_scaled(row, &by_second, unit);
        }
        let by_first: Vector =
            std::array::from_fn(|unit| dot(&self.weights[unit], &by_second) * slope(sums.first[unit]));
        for &(row, feature) in inputs {
            add_scaled(&mut gradient[row], &by_first, feature);
        }
    }

    /// The logarithm of the actual rows over our estimate.
    pub(super) fn predict(&self, shape: &Shape, inputs: &Inputs) -> f32 {
        self.forward(self.encode(shape, inputs)).output
    }
}
