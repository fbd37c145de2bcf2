//! `plan_diagram` and `crossover_diagram`.

use super::statement::{Mode, Planner, Statement, refuse};
use crate::pg::arrays;
use crate::pg::encoding::from_server;
use crate::pg::spi::{self, Parameter};
use cardinal_report::crossover::{self, Point};
use cardinal_report::diagram::Diagram;
use pgrx::AnyArray;
use pgrx::PgSqlErrorCode::{ERRCODE_INVALID_PARAMETER_VALUE, ERRCODE_PROGRAM_LIMIT_EXCEEDED};
use pgrx::prelude::*;
use std::ffi::CStr;

/// Two such axes take 20,000 plannings, and their cells are as small as can be told apart.
const MAX_VALUES: usize = 100;

#[pg_extern]
fn plan_diagram(query: &[u8], x: AnyArray, y: AnyArray) -> String {
    let (statement, x, y) = (Statement::check(query), axis(x), axis(y));
    if x.is_empty() {
        refuse(
            ERRCODE_INVALID_PARAMETER_VALUE,
            "cannot draw a plan diagram without values",
            "Pass the values of $1 as x.",
        );
    }
    let labels = |axis: &[Parameter]| axis.iter().map(|&value| label(value)).collect();
    let mut mode = Mode::Plan;
    let shapes = |column: usize, row: Option<usize>| {
        let parameters: Vec<_> = [x[column]].into_iter().chain(row.map(|row| y[row])).collect();
        let mode = std::mem::replace(&mut mode, Mode::Quiet);
        [Planner::Stock, Planner::Ours].map(|planner| statement.explain(planner, mode, &parameters).shape())
    };
    Diagram::survey(from_server(query), labels(&x), labels(&y), shapes).to_html()
}

fn axis(array: AnyArray) -> Vec<Parameter> {
    // SAFETY: the argument is an array that is not NULL.
    let (of_type, values) = unsafe { arrays::elements(array.datum()) };
    if values.len() > MAX_VALUES {
        let message = format!("cannot draw a plan diagram with {} values for one parameter", values.len());
        refuse(ERRCODE_PROGRAM_LIMIT_EXCEEDED, &message, &format!("Pass at most {MAX_VALUES}."));
    }
    values.into_iter().map(|value| Parameter { of_type, value }).collect()
}

fn label(parameter: Parameter) -> String {
    let Some(value) = parameter.value else { return "NULL".into() };
    let (mut output, mut is_varlena) = (pg_sys::Oid::INVALID, false);
    // SAFETY: the value has this type, whose output function returns a C string.
    let text = unsafe {
        pg_sys::getTypeOutputInfo(parameter.of_type, &mut output, &mut is_varlena);
        CStr::from_ptr(pg_sys::OidOutputFunctionCall(output, value))
    };
    from_server(text.to_bytes())
}

#[pg_extern]
fn crossover_diagram(index: pg_sys::Oid) -> String {
    let index = Parameter { of_type: pg_sys::REGCLASSOID, value: Some(index.into()) };
    let curves = c"SELECT selectivity, index_cost, seq_cost, crossover FROM cardinal.crossover($1) ORDER BY 1";
    let point = |[selectivity, index_cost, seq_cost, is_crossover]: [String; 4]| {
        let [selectivity, index_cost, seq_cost] =
            [selectivity, index_cost, seq_cost].map(|text| text.parse().unwrap_or(f64::NAN));
        Point { selectivity, index_cost, seq_cost, is_crossover: is_crossover == "t" }
    };
    let points: Vec<Point> = spi::rows(curves, &[index]).into_iter().map(point).collect();
    crossover::to_html(&label(index), &points)
}
