//! Sort orders, cut to the few leading keys that can matter to a join.

use crate::graph::SortClass;

const KEYS: usize = 4;

/// The keys that a plan's rows are sorted by. Each is a sort class and a direction; 0 ends the list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Order([u32; KEYS]);

impl Order {
    pub const NONE: Order = Order([0; KEYS]);

    /// This order with one more key, if there is room. Direction 0 is ascending with NULLs last; 1 to 3 are the others.
    pub fn then(mut self, class: SortClass, direction: u32) -> Order {
        if let Some(free) = self.0.iter_mut().find(|key| **key == 0) {
            *free = (class + 1) << 2 | direction;
        }
        self
    }

    #[inline]
    pub fn is_none(self) -> bool {
        self.0[0] == 0
    }

    #[inline]
    pub fn keys(self) -> impl Iterator<Item = (SortClass, u32)> {
        self.0.into_iter().take_while(|&key| key != 0).map(|key| ((key >> 2) - 1, key & 3))
    }

    /// Whether rows in this order are in the other too.
    #[inline]
    pub fn satisfies(self, other: Order) -> bool {
        self.0.iter().zip(other.0).fold(true, |all, (&ours, theirs)| all & (theirs == 0 || ours == theirs))
    }

    pub fn common_keys(self, other: Order) -> usize {
        self.keys().zip(other.keys()).take_while(|(ours, theirs)| ours == theirs).count()
    }

    #[inline]
    pub fn prefix(self, keys: usize) -> Order {
        Order(std::array::from_fn(|at| if at < keys { self.0[at] } else { 0 }))
    }
}
