//! What has been learned. It holds hashes, numbers and the names of relations, never a value from a query or a table.

use crate::pg::shared::Locked;
use crate::pg::{lookup, session};
use cardinal_core::feedback::slots::{Owner, Slot};

/// Room for the scans and joins of a few thousand statements, in about 2 MB.
pub static COUNTS: Locked<Slot<Count>> = Locked::new(c"pg_cardinal counts", 16_384);

#[derive(Clone, Copy, Default)]
pub struct Count {
    /// In the latest execution, per loop.
    pub rows: f64,
    /// What was expected before the first.
    pub estimate: f64,
    pub executions: i64,
    pub query_id: i64,
    pub label: Label,
}

/// Names in the database's encoding, as many as fit whole.
#[derive(Clone, Copy)]
pub struct Label {
    bytes: [u8; Label::CAPACITY],
    length: u8,
}

impl Default for Label {
    fn default() -> Label {
        Label { bytes: [0; Label::CAPACITY], length: 0 }
    }
}

impl Label {
    /// The longest name, and the mark for more.
    const CAPACITY: usize = (pgrx::pg_sys::NAMEDATALEN as usize - 1) + Label::MORE.len();
    const MORE: &[u8] = b" ...";

    pub fn of<N: AsRef<[u8]>>(names: impl IntoIterator<Item = N>) -> Label {
        let mut label = Label::default();
        for name in names {
            let gap = &b" "[..usize::from(label.length > 0)];
            if label.text().len() + gap.len() + name.as_ref().len() + Label::MORE.len() > Label::CAPACITY {
                label.push(Label::MORE);
                break;
            }
            label.push(gap);
            label.push(name.as_ref());
        }
        label
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.length.into()..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len() as u8;
    }

    pub fn text(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

/// This database and the current role.
pub fn owner() -> Owner {
    Owner { database: session::database().to_u32(), role: lookup::current_user().to_u32() }
}
