//! What a synopsis says about itself: the table that it was built from, and the parts that it has.

use serde::{Deserialize, Serialize};

/// A column as it was at the build. Its values mean something only while all of this still holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ColumnInfo {
    pub attnum: i16,
    pub type_id: u32,
    pub typmod: i32,
    pub collation: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyInfo {
    /// The key's columns, in the order in which their values are combined.
    pub columns: Vec<i16>,
    /// Whether a unique index covered exactly these columns.
    pub unique: bool,
    /// Tells which keys' profiles chose the heavy values; see [`super::DomainFrequencies::sources`].
    pub sources: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// The table's row type and its file. Another table under the same OID, or a rewritten one, differs in these.
    pub identity: (u32, u32),
    /// The server's timestamp of the build.
    pub built_at: i64,
    pub rows: f64,
    pub pages: u32,
    /// The pages that the build read: fewer than `pages` if it sampled them.
    pub pages_read: u32,
    pub sample_rows: u32,
    /// The sample size that was asked for.
    pub sample_limit: u32,
    pub columns: Vec<ColumnInfo>,
    pub keys: Vec<KeyInfo>,
    /// The numbers of the columns that have a histogram, each with its distinct values, NULL aside.
    pub distinct: Vec<(i16, f64)>,
}

impl Header {
    /// For a table of which only the model is kept.
    pub fn without_sample(self) -> Header {
        Header { sample_rows: 0, distinct: Vec::new(), ..self }
    }
}
