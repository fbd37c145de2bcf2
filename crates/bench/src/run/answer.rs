//! A query's result, boiled down so that two can be compared whatever the order of their rows.

use crate::server::Rows;
use anyhow::{Context, Result};
use postgres::Column;
use postgres::types::Type;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    pub rows: u64,
    /// Of the sorted rows, unless they were only counted.
    md5: Option<String>,
}

impl Answer {
    pub fn of_count(result: &Rows) -> Result<Answer> {
        let count = result.first().and_then(|row| row.first()?.as_ref()?.parse().ok());
        Ok(Answer { rows: count.context("the query returned no count")?, md5: None })
    }

    pub fn of(rows: Rows, columns: &[Column]) -> Answer {
        let rows = comparable(rows, columns);
        let digest = md5::compute(serde_json::json!(rows).to_string());
        Answer { rows: rows.len() as u64, md5: Some(format!("{digest:x}")) }
    }
}

/// The rows, sorted and with their floats rounded.
pub fn comparable(rows: Rows, columns: &[Column]) -> Rows {
    rounded(rows, &columns.iter().map(|column| stable_decimals(column.type_())).collect::<Vec<_>>())
}

fn rounded(mut rows: Rows, decimals: &[Option<usize>]) -> Rows {
    for (value, decimals) in rows.iter_mut().flat_map(|row| row.iter_mut().zip(decimals)) {
        if let Some((decimals, number)) = decimals.and_then(|d| Some((d, value.as_ref()?.parse::<f64>().ok()?))) {
            *value = Some(format!("{number:.decimals$e}"));
        }
    }
    rows.sort();
    rows
}

/// A floating-point sum depends on the order of its terms, so only about half of its digits are compared.
fn stable_decimals(kind: &Type) -> Option<usize> {
    [(Type::FLOAT4, 2), (Type::FLOAT8, 7)].into_iter().find(|(float, _)| float == kind).map(|(_, decimals)| decimals)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(values: &[Option<&str>], decimals: Option<usize>) -> Rows {
        rounded(values.iter().map(|value| vec![value.map(String::from)]).collect(), &[decimals])
    }

    #[test]
    fn order_does_not_matter_but_values_and_nulls_do() {
        assert_eq!(answer(&[Some("a"), None], None), answer(&[None, Some("a")], None));
        assert_ne!(answer(&[Some("a"), None], None), answer(&[Some("a"), Some("")], None));
    }

    #[test]
    fn only_floats_may_differ_in_their_last_digits() {
        let (a, b) = ([Some("0.30000000000000004")], [Some("0.3")]);
        assert_eq!(answer(&a, Some(7)), answer(&b, Some(7)));
        assert_ne!(answer(&a, None), answer(&b, None));
        assert_ne!(answer(&[Some("0.300001")], Some(7)), answer(&b, Some(7)));
    }
}
