//! Names any set of a query block's relations, so that the same join is recognised in another order or another query.

use super::Described;
use crate::relset::RelSet;

/// Something between relations. A missing subject marks a part that nothing may be learned about.
pub enum Predicate {
    /// Expressions that are equal. It counts in a set that has two of them, and only with those.
    Equal(Vec<(RelSet, Option<Described>)>),
    /// It counts in a set that has all these relations.
    Condition(RelSet, Option<Box<Described>>),
}

pub struct Signatures {
    pub relations: Vec<Option<Described>>,
    pub predicates: Vec<Predicate>,
}

impl Signatures {
    /// Without predicates yet. Relations that are alike, as in a self-join, are told apart by their order.
    pub fn new(relations: &[Option<Described>]) -> Signatures {
        let numbered = |(at, subject): (usize, &Option<Described>)| {
            let subject = (*subject)?;
            let is_same = |earlier: &&Described| earlier.subject == subject.subject;
            Some(subject.sealed(relations[..at].iter().flatten().filter(is_same).count() as u64))
        };
        Signatures { relations: relations.iter().enumerate().map(numbered).collect(), predicates: Vec::new() }
    }

    pub fn of(&self, set: RelSet) -> Option<Described> {
        let mut whole = set.iter().try_fold(Described::default(), |sum, rel| Some(sum.and(self.relations[rel]?)))?;
        for predicate in &self.predicates {
            match predicate {
                Predicate::Condition(rels, subject) if rels.is_subset(set) => whole = whole.and(**subject.as_ref()?),
                Predicate::Condition(..) => {}
                Predicate::Equal(terms) => {
                    let mut within = terms.iter().filter(|(rels, _)| rels.is_subset(set));
                    if within.clone().count() > 1 {
                        let sum = within.try_fold(Described::default(), |sum, (_, term)| Some(sum.and((*term)?)))?;
                        whole = whole.and(sum.sealed(0));
                    }
                }
            }
        }
        Some(whole)
    }
}
