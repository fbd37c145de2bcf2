//! Whether a statement may rightly return other rows under another plan.

use super::answer;
use crate::planner::Planner;
use crate::sql::lexer::{Kind, Token, tokens};
use anyhow::{Context, Result, bail};

/// Each of these picks or arranges rows in an order that ties leave open.
const ORDER_DEPENDENT_CLAUSES: [&str; 3] = ["limit", "offset", "fetch"];
const ORDER_DEPENDENT_FUNCTIONS: [&str; 17] = [
    "any_value",
    "array",
    "array_agg",
    "first_value",
    "json_agg",
    "json_object_agg",
    "jsonb_agg",
    "jsonb_object_agg",
    "lag",
    "last_value",
    "lead",
    "mode",
    "nth_value",
    "ntile",
    "row_number",
    "string_agg",
    "xmlagg",
];

/// Why two runs of `sql` gave different rows. It is an error if nothing but a wrong result explains it.
pub fn explain(sql: &str, ours: &mut Planner) -> Result<String> {
    let statement = ours.describe(sql)?;
    let tokens = tokens(sql);
    let limit = TopLimit::of(sql, &tokens);
    let mut stock_queries = vec![sql, sql];
    stock_queries.extend(limit.as_ref().map(|limit| limit.candidates.as_str()));
    let results = ours.in_one_snapshot(sql, &stock_queries)?.context("the rows differ, and a second look timed out")?;
    let results: Vec<_> = results.into_iter().map(|rows| answer::comparable(rows, statement.columns())).collect();
    let (our_rows, stock_rows) = (&results[0], &results[1]);

    if stock_rows != &results[2] {
        return Ok("its result changes from run to run under stock too".into());
    }
    if our_rows == stock_rows {
        return Ok("its result changed between runs, and is stock's within one snapshot".into());
    }
    let same_count = our_rows.len() == stock_rows.len();
    if same_count && results.get(3).is_some_and(|candidates| is_subset(our_rows, candidates)) {
        return Ok("its LIMIT chooses among ties".into());
    }
    let unchecked = &tokens[..limit.map_or(tokens.len(), |limit| limit.first_token)];
    match order_dependent_part(unchecked) {
        Some(part) => Ok(format!("its {part} may depend on the order of rows")),
        None => bail!("the planners return different rows (counts [{}, {}])", our_rows.len(), stock_rows.len()),
    }
}

/// A statement's last clause, if that is `LIMIT n [OFFSET m]`.
struct TopLimit {
    first_token: usize,
    /// A query for every row that the statement may return.
    candidates: String,
}

impl TopLimit {
    fn of(sql: &str, tokens: &[Token]) -> Option<TopLimit> {
        let first_token = tokens.iter().rposition(|token| token.is("limit"))?;
        let number = |token: &Token| token.text.parse::<u32>().ok().map(u64::from);
        let last_row = match &tokens[first_token + 1..] {
            [count] => number(count)?,
            [count, offset, skipped] if offset.is("offset") => number(count)? + number(skipped)?,
            _ => return None,
        };
        let body = &sql[..tokens[first_token].start];
        let candidates = if is_ordered(&tokens[..first_token]) {
            format!("{body}FETCH FIRST {last_row} ROWS WITH TIES")
        } else {
            body.into()
        };
        Some(TopLimit { first_token, candidates })
    }
}

/// Whether there is an `ORDER BY` outside all parentheses.
fn is_ordered(tokens: &[Token]) -> bool {
    let mut depth = 0;
    tokens.iter().any(|token| {
        depth += i32::from(token.is("(")) - i32::from(token.is(")"));
        depth == 0 && token.is("order")
    })
}

/// Both are sorted, and a row counts as often as it occurs.
fn is_subset<T: PartialEq>(part: &[T], whole: &[T]) -> bool {
    let mut whole = whole.iter();
    part.iter().all(|row| whole.any(|other| other == row))
}

fn order_dependent_part(tokens: &[Token]) -> Option<String> {
    tokens.windows(2).find_map(|pair| match pair {
        [word, _] if word.is_any(&ORDER_DEPENDENT_CLAUSES) => Some(word.text.to_uppercase()),
        [word, next] if word.is("distinct") && next.is("on") => Some("DISTINCT ON".into()),
        [word, next] if word.is("rows") && (next.is_any(&["between", "unbounded"]) || next.kind == Kind::Number) => {
            Some("ROWS frame".into())
        }
        [word, next] if word.is_any(&ORDER_DEPENDENT_FUNCTIONS) && next.is("(") => {
            Some(format!("{}()", word.text.to_lowercase()))
        }
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn candidates(sql: &str) -> Option<String> {
        TopLimit::of(sql, &tokens(sql)).map(|limit| limit.candidates)
    }

    #[test]
    fn a_limit_may_return_any_row_that_ties_with_its_last() {
        let ordered = candidates("TABLE t ORDER BY a LIMIT 5 OFFSET 10");
        assert_eq!(ordered.unwrap(), "TABLE t ORDER BY a FETCH FIRST 15 ROWS WITH TIES");
        assert_eq!(candidates("SELECT f(a ORDER BY b) LIMIT 5").unwrap(), "SELECT f(a ORDER BY b) ");
        assert_eq!(candidates("SELECT (TABLE t LIMIT 1)"), None);
    }

    #[test]
    fn a_subset_has_no_row_more_often_than_the_whole() {
        assert!(is_subset(&[1, 3, 3], &[1, 2, 3, 3]));
        assert!(!is_subset(&[1, 1], &[1, 2]));
    }
}
