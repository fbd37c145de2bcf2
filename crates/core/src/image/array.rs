//! An array that never changes, in this process's memory or in a cache's.

use super::Entry;
use bytemuck::Pod;
use std::fmt;
use std::ops::{Deref, Range};
use std::rc::Rc;
use yoke::Yoke;

/// Bytes that stay as they are for as long as their owner lives.
pub trait Memory {
    fn bytes(&self) -> &[u8];

    /// The cache's entry that they are, if any.
    fn entry(&self) -> Option<Entry> {
        None
    }
}

impl<T: Pod> Memory for Vec<T> {
    fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(self)
    }
}

/// A slice that keeps its memory alive. Reading it costs the same as reading a `Vec`, and a clone shares the memory.
#[derive(Clone)]
pub struct Array<T: 'static>(Yoke<&'static [T], Rc<dyn Memory>>);

impl<T: Pod> Array<T> {
    /// All of `memory`, which must be aligned for `T`.
    pub fn of(memory: Rc<dyn Memory>) -> Array<T> {
        Array(Yoke::attach_to_cart(memory, |memory| bytemuck::cast_slice(memory.bytes())))
    }

    /// Some of its bytes, as values of another type.
    pub(super) fn view<U: Pod>(&self, bytes: Range<usize>) -> Array<U> {
        Array(self.0.map_project_cloned(|all, _| bytemuck::cast_slice(&bytemuck::cast_slice::<T, u8>(all)[bytes])))
    }

    /// The cache's entry that it is a view of.
    pub fn entry(&self) -> Option<Entry> {
        self.0.backing_cart().entry()
    }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        self.0.get()
    }
}

impl<'a, T> IntoIterator for &'a Array<T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    #[inline]
    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<T: Pod> From<Vec<T>> for Array<T> {
    fn from(values: Vec<T>) -> Array<T> {
        Array::of(Rc::new(values))
    }
}

impl<T: Pod> FromIterator<T> for Array<T> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Array<T> {
        Vec::from_iter(values).into()
    }
}

impl<T: Pod> Default for Array<T> {
    fn default() -> Array<T> {
        Vec::new().into()
    }
}

impl<T: PartialEq> PartialEq for Array<T> {
    fn eq(&self, other: &Array<T>) -> bool {
        self[..] == other[..]
    }
}

impl<T: fmt::Debug> fmt::Debug for Array<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self[..].fmt(out)
    }
}
