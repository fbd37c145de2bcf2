//! A cache in a slice of fixed size, so that it can live in shared memory.
//!
//! A key has [`WAYS`] slots to choose from, and takes the one that was written longest ago.

use super::{Subject, hash_combine};

/// With this many, a store that is half full loses about one entry in a hundred.
pub const WAYS: usize = 8;

/// A day, in microseconds. It bounds the life of counts whose data we cannot watch, such as a foreign table's.
pub const MAX_AGE: i64 = 24 * 3600 * 1_000_000;

/// Whose entry it is. No other owner can find it, whatever the hashes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    pub database: u32,
    pub role: u32,
}

#[derive(Clone, Copy, Default)]
pub struct Slot<T> {
    pub owner: Owner,
    pub subject: Subject,
    /// In microseconds; 0 while the slot is free.
    pub written_at: i64,
    pub value: T,
}

impl<T> Slot<T> {
    pub fn is_live(&self, now: i64) -> bool {
        self.written_at != 0 && now - self.written_at < MAX_AGE
    }

    fn is_for(&self, owner: Owner, subject: Subject) -> bool {
        self.subject.signature == subject.signature && self.owner == owner
    }
}

fn ways(slots: usize, owner: Owner, subject: Subject) -> std::ops::Range<usize> {
    let hash = hash_combine(subject.signature, u64::from(owner.database) << 32 | u64::from(owner.role));
    let first = hash as usize % (slots / WAYS) * WAYS;
    first..first + WAYS
}

/// The value for this version of the subject's data.
pub fn find<T>(slots: &[Slot<T>], owner: Owner, subject: Subject, now: i64) -> Option<&T> {
    let slot = slots[ways(slots.len(), owner, subject)].iter().find(|slot| slot.is_for(owner, subject))?;
    (slot.subject == subject && slot.is_live(now)).then_some(&slot.value)
}

/// The same for changing, which does not renew it.
pub fn find_mut<T>(slots: &mut [Slot<T>], owner: Owner, subject: Subject, now: i64) -> Option<&mut T> {
    let ways = ways(slots.len(), owner, subject);
    let slot = slots[ways].iter_mut().find(|slot| slot.is_for(owner, subject))?;
    (slot.subject == subject && slot.is_live(now)).then_some(&mut slot.value)
}

/// The same for writing. It starts from the default if there is none, in the place of any other version's.
pub fn entry<T: Default>(slots: &mut [Slot<T>], owner: Owner, subject: Subject, now: i64) -> &mut T {
    let ways = ways(slots.len(), owner, subject);
    let slot = slots[ways].iter_mut().min_by_key(|slot| (!slot.is_for(owner, subject), slot.written_at));
    let slot = slot.expect("a key has several slots");
    if slot.owner != owner || slot.subject != subject || !slot.is_live(now) {
        *slot = Slot { owner, subject, ..Slot::default() };
    }
    slot.written_at = now;
    &mut slot.value
}
