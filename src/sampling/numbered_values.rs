//! Gives the values of a column or an expression small numbers, by which Wander Join carries them.

use crate::pg::nodes::Node;
use crate::pg::parameters::TypedValue;
use crate::stats::synopsis::KeyHasher;
use cardinal_core::synopsis::KeyValue;
use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::FxHashMap;

/// The values so far. Number 0 is NULL.
pub struct NumberedValues {
    of_type: Oid,
    pub hasher: Option<KeyHasher>,
    /// Where their copies go: the memory that was current when this was made.
    memory: pg_sys::MemoryContext,
    values: Vec<(Datum, KeyValue)>,
    numbers: FxHashMap<KeyValue, u32>,
}

impl NumberedValues {
    pub fn of(expression: Node) -> NumberedValues {
        let of_type = expression.result_type();
        // SAFETY: a pointer, read on the server's only thread.
        let memory = unsafe { pg_sys::CurrentMemoryContext };
        let hasher = KeyHasher::new(of_type, expression.collation());
        NumberedValues { of_type, hasher, memory, values: Vec::new(), numbers: FxHashMap::default() }
    }

    /// # Safety
    /// `value` is of the expression's type.
    pub unsafe fn number(&mut self, value: Option<Datum>) -> u32 {
        let Some(value) = value else { return 0 };
        // SAFETY: the caller's promise.
        let key = self.hasher.map_or(self.values.len() as u64, |hasher| unsafe { hasher.value(value) });
        *self.numbers.entry(key).or_insert_with(|| {
            // SAFETY: the caller's promise. The memory is the planner's.
            let copy = unsafe {
                pgrx::PgMemoryContexts::For(self.memory).switch_to(|_| TypedValue::copy_of(self.of_type, value))
            };
            self.values.push((copy.datum().unwrap_or(value), key));
            self.values.len() as u32
        })
    }

    pub fn value(&self, number: u32) -> Option<(Datum, KeyValue)> {
        Some(self.values[number.checked_sub(1)? as usize])
    }
}
