//! Functional dependencies: what else two joined rows share, if they agree on some columns.
//!
//! With `a.b = b.id` and a unique `b.id`, two rows that agree on `a.b` have the same row of `b`.

use super::{Block, Column, Condition};
use crate::relset::RelSet;

/// What a joined row takes one row from: an input, or a grouping with its keys.
#[derive(Clone, Debug)]
pub(super) struct Source {
    pub inputs: RelSet,
    pub keys: Option<Vec<Column>>,
}

/// What the two rows are known to share.
pub(super) struct Shared<'a> {
    block: &'a Block,
    columns: Vec<bool>,
    /// The inputs of which they have the same row, or both none.
    pub rows: RelSet,
    /// The inputs that no outer join has made NULL in them.
    present: RelSet,
}

impl<'a> Shared<'a> {
    /// For rows that agree on `columns`, and have a row of each input in `present`.
    pub fn new(block: &'a Block, columns: &[Column], present: RelSet) -> Shared<'a> {
        let always: RelSet = block.all().iter().filter(|&input| !block.inputs[input].is_left_joined).collect();
        let mut shared =
            Shared { block, columns: vec![false; block.columns.len()], rows: RelSet::EMPTY, present: present | always };
        for &column in columns {
            shared.columns[column] = block.columns[column].is_exact;
        }
        loop {
            let compared: RelSet = shared.equalities().map(|equality| block.inputs_of(&equality.columns)).collect();
            if compared.is_subset(shared.present) {
                return shared;
            }
            shared.present |= compared;
        }
    }

    /// Those that hold in both rows.
    fn equalities(&self) -> impl Iterator<Item = &'a Condition> + use<'a> {
        let present = self.present;
        self.block.conditions.iter().filter(move |it| it.is_equality && it.on.is_none_or(|on| present.contains(on)))
    }

    pub fn has(&self, column: Column) -> bool {
        self.columns[column] || self.rows.contains(self.block.columns[column].input)
    }

    pub fn has_all(&self, columns: &[Column]) -> bool {
        columns.iter().all(|&column| self.has(column))
    }

    fn is_exact(&self, equality: &Condition) -> bool {
        equality.columns.iter().all(|&column| self.block.columns[column].is_exact)
    }

    /// A unique index admits any number of NULLs.
    fn is_not_null(&self, column: Column) -> bool {
        self.block.columns[column].is_not_null || self.equalities().any(|equality| equality.columns.contains(&column))
    }

    /// Whether a left join finds the same row for both, or none for both.
    fn is_looked_up(&self, source: &Source, key: &[Column]) -> bool {
        let Some(head) = self.block.head(source.inputs) else { return false };
        let is_own = |column: &Column| source.inputs.contains(self.block.columns[*column].input);
        let fixes = |condition: &Condition, column: &Column| {
            condition.is_equality
                && self.is_exact(condition)
                && condition.columns.iter().filter(|it| is_own(it)).eq([column])
        };
        self.block.on(head).flat_map(|condition| &condition.columns).all(|column| is_own(column) || self.has(*column))
            && key.iter().all(|column| self.block.on(head).any(|condition| fixes(condition, column)))
    }

    fn has_row_of(&self, source: &Source) -> bool {
        let first = source.inputs.first().expect("a source has an input");
        match &source.keys {
            Some(keys) => (self.present.contains(first) && self.has_all(keys)) || self.is_looked_up(source, keys),
            None => self.block.inputs[first].unique_keys.iter().any(|key| {
                key.iter().all(|&column| self.has(column) && self.is_not_null(column)) || self.is_looked_up(source, key)
            }),
        }
    }

    /// Adds all that follows from the equalities, and from the keys of these sources.
    pub fn closed(mut self, sources: &[Source]) -> Shared<'a> {
        let mut has_grown = true;
        while std::mem::take(&mut has_grown) {
            for equality in self.equalities() {
                let follows = equality.columns.len() == 1 || equality.columns.iter().any(|&column| self.has(column));
                if follows && self.is_exact(equality) && !self.has_all(&equality.columns) {
                    for &column in &equality.columns {
                        self.columns[column] = true;
                    }
                    has_grown = true;
                }
            }
            for source in sources {
                if !source.inputs.is_subset(self.rows) && self.has_row_of(source) {
                    self.rows |= source.inputs;
                    has_grown = true;
                }
            }
        }
        self
    }
}

pub(super) fn ungrouped(inputs: RelSet) -> Vec<Source> {
    inputs.iter().map(|input| Source { inputs: RelSet::single(input), keys: None }).collect()
}

impl Block {
    /// Whether joined rows that agree on `keys` have the same value of `column`.
    pub fn determine(&self, keys: &[Column], column: Column) -> bool {
        Shared::new(self, keys, RelSet::EMPTY).closed(&ungrouped(self.all())).has(column)
    }
}
