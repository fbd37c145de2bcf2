//! Trains a role's network on its histories with Adam, and judges it on the executions that were held out.

use super::network::{
    FEATURES, FIRST_EMBEDDING, Input, MAX_TOKENS, Standardized, Token, WIDTH, elements, raw_features,
};
use super::{Approval, Example, History, Inputs, MAX_CONSTANTS, Network};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rustc_hash::FxHashMap;

const BATCH: usize = 16;
/// The steps for each example, and at least and at most. The most take about a second.
const STEPS_PER_EXAMPLE: usize = 8;
const MIN_STEPS: usize = 2000;
const MAX_STEPS: usize = 12_000;

const LEARNING_RATE: f32 = 0.01;
/// How long Adam remembers the gradient, and its square.
const MOMENTUM: f32 = 0.9;
const SQUARE_MOMENTUM: f32 = 0.99;
const WEIGHT_DECAY: f32 = 0.02;

/// The loss is the error's square up to this logarithm, and linear beyond it, so that outliers do not pull far.
const HUBER_LIMIT: f32 = 0.2;

/// A category that fewer examples have would only be learned by heart.
const MIN_USES: usize = 3;

const MIN_HELD_OUT: usize = 8;
/// The correction must leave at most this part of our error, in logarithms.
const MAX_ERROR_LEFT: f32 = 0.7;

pub struct Trained {
    pub network: Box<Network>,
    /// One for each history.
    pub approvals: Vec<Option<Approval>>,
}

fn for_training(history: &History) -> impl Iterator<Item = &Example> {
    history.examples().iter().filter(|example| !example.is_held_out())
}

/// `number` names the network. `between_steps` may end the training by a panic.
pub fn train(histories: &[History], number: u64, between_steps: impl Fn()) -> Trained {
    let useful: Vec<&History> = histories.iter().filter(|history| history.has_room_to_gain()).collect();
    let mut network = Box::new(Network { number, ..Network::default() });
    choose_tokens(&mut network, &useful);
    let encoded = |history: &History, example: &Example| {
        (network.encode(&history.shape, &example.inputs).collect(), example.error)
    };
    let examples: Vec<(Vec<Input>, f32)> =
        useful.iter().flat_map(|history| for_training(history).map(|example| encoded(history, example))).collect();
    if !examples.is_empty() {
        fit(&mut network, &examples, between_steps);
    }
    Trained { approvals: histories.iter().map(|history| judge(&network, history)).collect(), network }
}

/// Keeps the tokens that are used most.
fn choose_tokens(network: &mut Network, histories: &[&History]) {
    let mut values = FxHashMap::<u32, Vec<f32>>::default();
    for history in histories {
        for (name, value) in for_training(history).flat_map(|example| elements(&history.shape, &example.inputs)) {
            values.entry(name).or_default().push(value);
        }
    }
    let mut used: Vec<_> = values.into_iter().filter(|(_, values)| values.len() >= MIN_USES).collect();
    used.sort_unstable_by_key(|(name, values)| (usize::MAX - values.len(), *name));
    used.truncate(MAX_TOKENS);
    used.sort_unstable_by_key(|(name, _)| *name);
    network.token_count = used.len();
    for (token, (name, values)) in network.tokens.iter_mut().zip(used) {
        let scales =
            [0, 1].map(|feature| standardized(values.iter().map(|&value| raw_features(value)[feature].into())));
        *token = Token { name, scales };
    }
}

fn standardized(values: impl ExactSizeIterator<Item = f64> + Clone) -> Standardized {
    let count = values.len() as f64;
    let mean = values.clone().sum::<f64>() / count;
    let deviation = (values.map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt();
    let varies = deviation > mean.abs() * f64::from(f32::EPSILON);
    Standardized { mean: mean as f32, scale: if varies { ((1.0 / deviation) as f32).min(f32::MAX) } else { 0.0 } }
}

fn fit(network: &mut Network, examples: &[(Vec<Input>, f32)], between_steps: impl Fn()) {
    /// About what keeps the sums of both layers near 1 at the start.
    const FIRST_WEIGHTS: f32 = 0.3;
    let mut random = SmallRng::seed_from_u64(0);
    let rows = FIRST_EMBEDDING + FEATURES * network.token_count;
    for weight in network.weights[..rows].as_flattened_mut() {
        *weight = random.random_range(-FIRST_WEIGHTS..FIRST_WEIGHTS);
    }
    let zeros = || vec![[0.0_f32; WIDTH]; rows];
    let (mut gradient, mut means, mut squares) = (zeros(), zeros(), zeros());
    let steps = (STEPS_PER_EXAMPLE * examples.len()).clamp(MIN_STEPS, MAX_STEPS);
    for step in 0..steps {
        between_steps();
        for (inputs, error) in examples.choose_multiple(&mut random, BATCH) {
            let sums = network.forward(inputs.iter().copied());
            network.backward(inputs, &sums, (sums.output - error).clamp(-HUBER_LIMIT, HUBER_LIMIT), &mut gradient);
        }
        let rate = LEARNING_RATE * (1.0 - step as f32 / steps as f32);
        let moments = means.as_flattened_mut().iter_mut().zip(squares.as_flattened_mut());
        let weights = network.weights.as_flattened_mut().iter_mut().zip(gradient.as_flattened_mut());
        for ((weight, slope), (mean, square)) in weights.zip(moments) {
            // The small terms keep moments from decaying into subnormal numbers, which are slow.
            *mean += (1.0 - MOMENTUM) * (*slope + 1e-12 - *mean);
            *square += (1.0 - SQUARE_MOMENTUM) * (*slope * *slope + 1e-12 - *square);
            *weight -= rate * (*mean / square.sqrt() + WEIGHT_DECAY * *weight);
            *slope = 0.0;
        }
    }
}

/// Approves the network for a shape if it is closer than our estimate on average, in most cases, and at its worst.
fn judge(network: &Network, history: &History) -> Option<Approval> {
    let (first, examples) = (history.examples().first()?, history.examples());
    let bound = |pick: fn(f32, f32) -> f32| {
        examples.iter().fold(*first, |bound, example| Example {
            inputs: Inputs {
                constants: std::array::from_fn::<_, MAX_CONSTANTS, _>(|at| {
                    pick(bound.inputs.constants[at], example.inputs.constants[at])
                }),
                estimate: pick(bound.inputs.estimate, example.inputs.estimate),
            },
            error: pick(bound.error, example.error),
        })
    };
    let (least, greatest) = (bound(f32::min), bound(f32::max));
    let (ours, corrected): (Vec<f32>, Vec<f32>) = examples
        .iter()
        .filter(|example| example.is_held_out())
        .map(|example| (example.error.abs(), (network.predict(&history.shape, &example.inputs) - example.error).abs()))
        .unzip();
    let (sum, worst) =
        (|errors: &[f32]| errors.iter().sum::<f32>(), |errors: &[f32]| errors.iter().copied().fold(0.0, f32::max));
    let wins = ours.iter().zip(&corrected).filter(|(ours, corrected)| corrected < ours).count();
    let is_better = sum(&corrected) <= MAX_ERROR_LEFT * sum(&ours)
        && 3 * wins >= 2 * ours.len()
        && worst(&corrected) <= worst(&ours);
    (history.has_room_to_gain() && ours.len() >= MIN_HELD_OUT && is_better).then(|| Approval {
        network: network.number,
        least: least.inputs,
        greatest: greatest.inputs,
        errors: [least.error, greatest.error],
        gain: (sum(&ours) - sum(&corrected)) / ours.len() as f32,
    })
}
