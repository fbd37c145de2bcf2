//! Sets of relations, as fixed-size bitmaps.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

const WORDS: usize = 4;

/// The positions of a word's set bits, ascending.
pub fn bits(mut word: u64) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        bit
    })
}

/// A set of relations numbered from 0 up to [`RelSet::CAPACITY`].
#[derive(Clone, Copy, Default, Eq, PartialOrd, Ord)]
pub struct RelSet([u64; WORDS]);

impl RelSet {
    pub const CAPACITY: usize = WORDS * 64;
    pub const EMPTY: RelSet = RelSet([0; WORDS]);

    #[inline]
    pub fn single(member: usize) -> RelSet {
        RelSet(std::array::from_fn(|at| u64::from(at == member / 64) << (member % 64)))
    }

    /// The relations numbered below `count`.
    #[inline]
    pub fn below(count: usize) -> RelSet {
        RelSet(std::array::from_fn(|at| match count.saturating_sub(at * 64) {
            64.. => u64::MAX,
            bits => (1 << bits) - 1,
        }))
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    #[inline]
    pub fn len(self) -> usize {
        self.0.iter().filter(|&&word| word != 0).map(|word| word.count_ones() as usize).sum()
    }

    #[inline]
    pub fn contains(self, member: usize) -> bool {
        self.0[member / 64] >> (member % 64) & 1 == 1
    }

    #[inline]
    pub fn overlaps(self, other: RelSet) -> bool {
        !(self & other).is_empty()
    }

    #[inline]
    pub fn is_subset(self, other: RelSet) -> bool {
        (self - other).is_empty()
    }

    #[inline]
    pub fn with(self, member: usize) -> RelSet {
        self | RelSet::single(member)
    }

    #[inline]
    pub fn without(self, member: usize) -> RelSet {
        self - RelSet::single(member)
    }

    /// The lowest member.
    #[inline]
    pub fn first(self) -> Option<usize> {
        self.iter().next()
    }

    /// The member of a set of one.
    #[inline]
    pub fn only(self) -> Option<usize> {
        self.first().filter(|&member| self == RelSet::single(member))
    }

    #[inline]
    pub fn iter(self) -> Members {
        Members { words: self.0, at: 0 }
    }

    /// Every non-empty subset, each after its own subsets.
    pub fn subsets(self) -> impl Iterator<Item = RelSet> {
        let mut subset = RelSet::EMPTY;
        std::iter::from_fn(move || {
            // (subset - self) & self counts upwards through the bits of `self`.
            let mut borrow = false;
            for (word, mask) in subset.0.iter_mut().zip(self.0) {
                (*word, borrow) = word.borrowing_sub(mask, borrow);
                *word &= mask;
            }
            (!subset.is_empty()).then_some(subset)
        })
    }
}

/// The members of a [`RelSet`], ascending.
#[derive(Clone)]
pub struct Members {
    words: [u64; WORDS],
    at: usize,
}

impl Iterator for Members {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        while let Some(word) = self.words.get_mut(self.at) {
            if *word != 0 {
                let bit = word.trailing_zeros() as usize;
                *word &= *word - 1;
                return Some(self.at * 64 + bit);
            }
            self.at += 1;
        }
        None
    }
}

impl PartialEq for RelSet {
    #[inline]
    fn eq(&self, other: &RelSet) -> bool {
        self.0.iter().zip(other.0).fold(0, |any, (a, b)| any | (a ^ b)) == 0
    }
}

impl Hash for RelSet {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        for &word in self.0.iter() {
            state.write_u64(word);
        }
    }
}

impl BitOr for RelSet {
    type Output = RelSet;

    #[inline]
    fn bitor(self, other: RelSet) -> RelSet {
        RelSet(std::array::from_fn(|at| self.0[at] | other.0[at]))
    }
}

impl BitOrAssign for RelSet {
    #[inline]
    fn bitor_assign(&mut self, other: RelSet) {
        *self = *self | other;
    }
}

impl BitAnd for RelSet {
    type Output = RelSet;

    #[inline]
    fn bitand(self, other: RelSet) -> RelSet {
        RelSet(std::array::from_fn(|at| self.0[at] & other.0[at]))
    }
}

impl Sub for RelSet {
    type Output = RelSet;

    #[inline]
    fn sub(self, other: RelSet) -> RelSet {
        RelSet(std::array::from_fn(|at| self.0[at] & !other.0[at]))
    }
}

impl FromIterator<usize> for RelSet {
    fn from_iter<I: IntoIterator<Item = usize>>(members: I) -> RelSet {
        members.into_iter().fold(RelSet::EMPTY, RelSet::with)
    }
}

impl FromIterator<RelSet> for RelSet {
    /// The union.
    fn from_iter<I: IntoIterator<Item = RelSet>>(sets: I) -> RelSet {
        sets.into_iter().fold(RelSet::EMPTY, RelSet::bitor)
    }
}

impl fmt::Debug for RelSet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_set().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subsets_cross_word_boundaries() {
        let set: RelSet = [3_usize, 63, 64, 200].into_iter().collect();
        let subsets: std::collections::BTreeSet<RelSet> = set.subsets().collect();
        assert_eq!(subsets.len(), 15);
        assert!(subsets.iter().all(|subset| subset.is_subset(set)));
    }

    #[test]
    fn below_holds_exactly_the_lower_numbers() {
        for count in [0, 1, 63, 64, 65, 256] {
            assert_eq!(RelSet::below(count).iter().collect::<Vec<_>>(), (0..count).collect::<Vec<_>>());
        }
    }
}
