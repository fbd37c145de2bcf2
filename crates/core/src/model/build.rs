//! Makes a model from a table's sample.

use super::{Bucket, Count, Degrees, LEVELS, MAX_BUCKETS, Model, Subject, Variable};
use crate::synopsis::{Codes, Column};
use crate::with_codes;

/// A bucket has at least this many sampled rows, and a cell that is kept this many.
const MIN_BUCKET_ROWS: u32 = 20;
const MIN_CELL_ROWS: u32 = 4;

/// The variables share this many bytes, which leaves the keys' degrees room within 200 kB.
const MAX_BYTES: usize = 180_000;
/// A bucket's bound, its distinct values and its pooled rows.
const BYTES_PER_BUCKET: usize = 13;

/// Further columns are left out, since choosing the tree takes time in the square of their number.
const MAX_COLUMNS: usize = 80;

/// The tree is chosen on this many rows, with each variable's buckets merged into this many groups, NULL among them.
const TREE_ROWS: usize = 4096;
const GROUPS: usize = 12;

/// A variable before it has a parent.
struct Bucketed {
    subject: Subject,
    least: i64,
    buckets: Vec<Bucket>,
    /// Each sampled row's bucket.
    rows: Vec<u8>,
}

impl Bucketed {
    fn width(&self) -> usize {
        self.buckets.len() + 1
    }

    fn groups(&self) -> Vec<u8> {
        let values = self.buckets.len();
        let group = |bucket: usize| if bucket == values { GROUPS - 1 } else { bucket * (GROUPS - 1) / values };
        self.rows.iter().take(TREE_ROWS).map(|&bucket| group(bucket.into()) as u8).collect()
    }
}

/// What the sample has of a value, or in a cell.
#[derive(Clone, Copy, Default)]
struct Tally {
    rows: u32,
    mass: f32,
}

impl Tally {
    fn add(&mut self, rows: u32, mass: f32) {
        self.rows += rows;
        self.mass += mass;
    }
}

pub struct ModelBuilder {
    weights: Vec<f32>,
    /// Per sampled row its weight times its importance. Buckets have equal parts of this, so they are narrow where joins
    /// are decided.
    emphasis: Vec<f32>,
    max_buckets: usize,
    variables: Vec<Bucketed>,
    keys: Vec<Degrees>,
}

impl ModelBuilder {
    /// `None` if the sample is too small for two buckets.
    pub fn new(weights: &[f32], importances: &[f32], columns: usize, keys: usize) -> Option<ModelBuilder> {
        let variables = columns.min(MAX_COLUMNS) + keys;
        let fits = |width: &usize| variables * width * (width + BYTES_PER_BUCKET) <= MAX_BYTES;
        (weights.len() >= 2 * MIN_BUCKET_ROWS as usize).then(|| ModelBuilder {
            weights: weights.to_vec(),
            emphasis: weights.iter().zip(importances).map(|(weight, importance)| weight * importance).collect(),
            max_buckets: (2..=MAX_BUCKETS).rev().find(fits).unwrap_or(2) - 1,
            variables: Vec::new(),
            keys: Vec::new(),
        })
    }

    /// `places` has one for each entry of the column's dictionary. Without them, only NULL is told from other values.
    pub fn add_column(&mut self, number: i16, column: &Column, places: Option<Vec<i64>>) {
        if self.variables.len() >= MAX_COLUMNS {
            return;
        }
        let subject = Subject::Column(number);
        let variable = match places.filter(|_| !column.has_unknown) {
            Some(places) => self.bucketed(subject, &column.codes, &places),
            None => Bucketed {
                subject,
                least: i64::MIN,
                buckets: vec![Bucket { last: i64::MAX, distinct: Count::new(column.dictionary.len() as f32) }],
                rows: (0..column.codes.len())
                    .map(|row| u8::from(column.codes.get(row) == column.null_code()))
                    .collect(),
            },
        };
        self.variables.push(variable);
    }

    /// Keys are added in the header's order. `levels` has each sampled row's, or none for NULL.
    pub fn add_key(&mut self, degrees: Degrees, levels: impl Iterator<Item = Option<u8>>) {
        let codes = Codes::U8(levels.map(|level| level.unwrap_or(LEVELS as u8)).collect());
        let places: Vec<i64> = (0..LEVELS as i64).collect();
        self.variables.push(self.bucketed(Subject::Key(self.keys.len()), &codes, &places));
        self.keys.push(degrees);
    }

    /// The code after those of `places` is NULL's.
    fn bucketed(&self, subject: Subject, codes: &Codes, places: &[i64]) -> Bucketed {
        let mut tallies = vec![Tally::default(); places.len() + 1];
        with_codes!(codes, codes => for (&code, &emphasis) in codes.iter().zip(&self.emphasis) {
            tallies[code as usize].add(1, emphasis);
        });
        let mut order: Vec<usize> = (0..places.len()).filter(|&code| tallies[code].rows > 0).collect();
        order.sort_unstable_by_key(|&code| places[code]);
        let values: Vec<&[usize]> = order.chunk_by(|&a, &b| places[a] == places[b]).collect();
        let of_value = |codes: &&[usize]| {
            let mut sum = Tally::default();
            for &code in *codes {
                sum.add(tallies[code].rows, tallies[code].mass);
            }
            sum
        };
        let ends = bucket_ends(&values.iter().map(of_value).collect::<Vec<_>>(), self.max_buckets);

        let mut bucket_of_code = vec![ends.len() as u8; places.len() + 1];
        let (mut buckets, mut start) = (Vec::new(), 0);
        for end in ends {
            for &code in values[start..end].iter().copied().flatten() {
                bucket_of_code[code] = buckets.len() as u8;
            }
            buckets.push(Bucket { last: places[values[end - 1][0]], distinct: Count::new((end - start) as f32) });
            start = end;
        }
        let rows = with_codes!(codes, codes => codes.iter().map(|&code| bucket_of_code[code as usize]).collect());
        Bucketed { subject, least: order.first().map_or(0, |&code| places[code]), buckets, rows }
    }

    /// Grows the tree of greatest mutual information, by Prim's algorithm.
    pub fn finish(self) -> Model {
        struct Waiting {
            variable: usize,
            groups: Vec<u8>,
            /// Its best parent so far, as a place in the tree, and their dependence.
            parent: Option<usize>,
            dependence: f32,
        }
        let waiting = self.variables.iter().enumerate();
        let mut waiting: Vec<Waiting> = waiting
            .map(|(variable, it)| Waiting { variable, groups: it.groups(), parent: None, dependence: 0.0 })
            .collect();
        let (mut placed, mut variables) = (Vec::<usize>::new(), Vec::new());
        while let Some(best) =
            (0..waiting.len()).max_by(|&a, &b| waiting[a].dependence.total_cmp(&waiting[b].dependence))
        {
            let next = waiting.remove(best);
            for other in &mut waiting {
                let dependence = dependence(&next.groups, &other.groups);
                if dependence > other.dependence {
                    (other.parent, other.dependence) = (Some(placed.len()), dependence);
                }
            }
            let parent = next.parent.map(|at| (at, &self.variables[placed[at]]));
            variables.push(self.with_histogram(&self.variables[next.variable], parent));
            placed.push(next.variable);
        }
        Model { variables, keys: self.keys }
    }

    fn with_histogram(&self, own: &Bucketed, parent: Option<(usize, &Bucketed)>) -> Variable {
        let (width, lines) = (own.width(), parent.map_or(1, |(_, parent)| parent.width()));
        let mut cells = vec![Tally::default(); lines * width];
        for (row, (&bucket, &weight)) in own.rows.iter().zip(&self.weights).enumerate() {
            let line = parent.map_or(0, |(_, parent)| usize::from(parent.rows[row]));
            cells[line * width + usize::from(bucket)].add(1, weight);
        }
        let (mut by_parent, mut by_own) = (vec![Tally::default(); lines], vec![Tally::default(); width]);
        for (at, cell) in cells.iter_mut().enumerate().filter(|(_, cell)| cell.rows < MIN_CELL_ROWS) {
            by_parent[at / width].add(cell.rows, cell.mass);
            by_own[at % width].add(cell.rows, cell.mass);
            cell.mass = 0.0;
        }
        // A pool of a few rows would show them as well as their cell did.
        let pooled = |pool: &Tally| Count::new(if pool.rows < MIN_CELL_ROWS { 1.0 } else { pool.mass });
        Variable {
            subject: own.subject,
            least: own.least,
            buckets: own.buckets.clone(),
            parent: parent.map(|(at, _)| at),
            cells: cells.iter().map(|cell| Count::new(cell.mass)).collect(),
            pooled_by_parent: by_parent.iter().map(pooled).collect(),
            pooled: by_own.iter().map(pooled).collect(),
        }
    }
}

/// Cuts ascending values into buckets of about equal mass, and gives the place after each. A frequent value stands alone.
fn bucket_ends(values: &[Tally], limit: usize) -> Vec<usize> {
    /// A frequent value takes one bucket however great it is. Each round hands the others more of the buckets.
    const ROUNDS: usize = 5;
    let depth_after = |depth: f32| values.iter().map(|value| value.mass.min(depth)).sum::<f32>() / limit as f32;
    let depth = (0..ROUNDS).fold(f32::MAX, |depth, _| depth_after(depth));
    let mut rows_left: u32 = values.iter().map(|value| value.rows).sum();
    let (mut ends, mut open) = (Vec::new(), Tally::default());
    for (at, value) in values.iter().enumerate() {
        let is_due = open.mass >= depth || value.mass >= depth;
        if is_due && open.rows.min(rows_left) >= MIN_BUCKET_ROWS && ends.len() + 1 < limit {
            ends.push(at);
            open = Tally::default();
        }
        open.add(value.rows, value.mass);
        rows_left -= value.rows;
    }
    ends.extend((!values.is_empty()).then_some(values.len()));
    ends
}

/// The G statistic of two variables, which is their mutual information times twice the rows, less what chance gives.
fn dependence(first: &[u8], second: &[u8]) -> f32 {
    /// Chance gives the degrees of freedom on average, and seldom this many standard deviations more.
    const DEVIATIONS: f32 = 4.0;
    let mut cells = [[0_u32; GROUPS]; GROUPS];
    for (&a, &b) in first.iter().zip(second) {
        cells[usize::from(a)][usize::from(b)] += 1;
    }
    let lines = cells.map(|line| line.iter().sum::<u32>());
    let columns: [u32; GROUPS] = std::array::from_fn(|at| cells.iter().map(|line| line[at]).sum());
    let entropy = |counts: &[u32]| -> f64 {
        counts.iter().filter(|&&count| count > 1).map(|&count| f64::from(count) * f64::from(count).ln()).sum()
    };
    let information =
        entropy(cells.as_flattened()) + entropy(&[first.len() as u32]) - entropy(&lines) - entropy(&columns);
    let free = |counts: &[u32]| counts.iter().filter(|&&count| count > 0).count().saturating_sub(1) as f32;
    let freedom = (free(&lines) * free(&columns)).max(1.0);
    2.0 * information as f32 - freedom - DEVIATIONS * (2.0 * freedom).sqrt()
}
