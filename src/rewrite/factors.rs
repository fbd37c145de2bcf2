//! Takes out of an `OR` what all its arms have: `(p AND q) OR (p AND r)` is `p AND (q OR r)`, also with NULLs.

use crate::pg::make;
use crate::pg::nodes::Node;

/// Each is compared with all the others.
pub const MAX_ARMS: usize = 64;

pub struct Factors {
    common: Vec<Node>,
    /// What is left of each arm.
    pub rests: Vec<Vec<Node>>,
}

fn has(conditions: &[Node], wanted: Node) -> bool {
    pgrx::check_for_interrupts!();
    conditions.iter().any(|condition| condition.equals(wanted))
}

impl Factors {
    /// Each arm is a list of conditions, and there is at least one arm.
    pub fn of(arms: Vec<Vec<Node>>) -> Factors {
        let common: Vec<Node> = arms[0].iter().copied().filter(|&it| arms.iter().all(|arm| has(arm, it))).collect();
        let rest = |arm: Vec<Node>| arm.into_iter().filter(|&condition| !has(&common, condition)).collect();
        Factors { rests: arms.into_iter().map(rest).collect(), common }
    }

    /// The `OR` again, as a list of conditions.
    pub fn conditions(&self) -> Vec<Node> {
        let mut arms: Vec<Node> = Vec::new();
        for rest in &self.rests {
            // An arm of which nothing is left always holds.
            let Some(arm) = make::and(rest) else { return self.common.clone() };
            if !has(&arms, arm) {
                arms.push(arm);
            }
        }
        self.common.iter().copied().chain(make::or(&arms)).collect()
    }
}

pub fn factored(condition: Node) -> Vec<Node> {
    let arms = condition.or_arms();
    if arms.len() > MAX_ARMS {
        return vec![condition];
    }
    Factors::of(arms.into_iter().map(Node::and_parts).collect()).conditions()
}
