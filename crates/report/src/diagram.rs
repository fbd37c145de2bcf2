//! A plan diagram: which plan is chosen at each value of one parameter, or each pair of values of two.

use super::html::{Text, page, table};
use rustc_hash::FxHashMap;

/// The drawing's measures, in its own units.
const MAP_WIDTH: f64 = 480.0;
const MAP_HEIGHT: f64 = 360.0;
const TALLEST_CELL: f64 = 48.0;
const LEFT_MARGIN: f64 = 110.0;
const BOTTOM_MARGIN: f64 = 90.0;
/// A line of text needs this much. Smaller cells go without their number, and share axis labels.
const TEXT_ROOM: f64 = 15.0;
/// What fits in a margin.
const LABEL_CHARACTERS: usize = 13;
/// The golden angle keeps each hue far from all earlier ones.
const HUE_STEP: f64 = 137.5;
/// Blue, so that the first plan does not look like a warning.
const FIRST_HUE: f64 = 210.0;

pub struct Diagram {
    query: String,
    x: Vec<String>,
    /// Empty for one parameter.
    y: Vec<String>,
    /// Each different plan, with its number from 0.
    plans: FxHashMap<String, usize>,
    /// PostgreSQL's plan and ours in each cell, row by row.
    cells: Vec<[usize; 2]>,
}

impl Diagram {
    /// Asks `shapes` for PostgreSQL's plan and ours at each position in `x` and, if it has values, in `y`.
    pub fn survey(
        query: String,
        x: Vec<String>,
        y: Vec<String>,
        mut shapes: impl FnMut(usize, Option<usize>) -> [String; 2],
    ) -> Diagram {
        let (mut plans, mut cells) = (FxHashMap::default(), Vec::new());
        for row in 0..y.len().max(1) {
            for column in 0..x.len() {
                cells.push(shapes(column, (!y.is_empty()).then_some(row)).map(|shape| {
                    let next = plans.len();
                    *plans.entry(shape).or_insert(next)
                }));
            }
        }
        Diagram { query, x, y, plans, cells }
    }

    pub fn to_html(&self) -> String {
        let mut plans: Vec<_> = self.plans.iter().map(|(shape, &plan)| (plan, shape)).collect();
        plans.sort_unstable();
        let legend = plans.into_iter().map(|(plan, shape)| {
            let [stock, ours] =
                [0, 1].map(|side| self.cells.iter().filter(|cell| cell[side] == plan).count().to_string());
            [format!("<b {}>{}</b>", paint(plan), plan + 1), stock, ours, format!("<pre>{}</pre>", Text(shape))]
        });
        let body = format!(
            "<pre id=\"query\">{}</pre>\n<div class=\"sides\">{}{}</div>\n<h2>Plans</h2>\n\
             <p>The planners agree at {} of {} points. The table counts the points at which each chooses a plan.</p>\n{}",
            Text(&self.query),
            self.map("PostgreSQL", 0),
            self.map("pg_cardinal", 1),
            self.cells.iter().filter(|[stock, ours]| stock == ours).count(),
            self.cells.len(),
            table(["Plan", "#PostgreSQL", "#pg_cardinal", "Steps"], legend),
        );
        page("Plan diagram", &body)
    }

    fn map(&self, planner: &str, side: usize) -> String {
        let rows = self.y.len().max(1) as f64;
        let (width, height) = (MAP_WIDTH / self.x.len() as f64, (MAP_HEIGHT / rows).min(TALLEST_CELL));
        let bottom = height * rows;
        let centre = |column: usize, row: usize| {
            (LEFT_MARGIN + (column as f64 + 0.5) * width, bottom - (row as f64 + 0.5) * height)
        };
        let mut svg = String::new();
        for (at, cell) in self.cells.iter().enumerate() {
            let column = at % self.x.len();
            let row = at / self.x.len();
            let number = cell[side] + 1;
            let (x, y) = centre(column, row);
            let second = self.y.get(row).map(|value| format!(", $2 = {}", Text(value))).unwrap_or_default();
            svg += &format!(
                "<rect {} x=\"{:.1}\" y=\"{:.1}\" width=\"{width:.1}\" height=\"{height:.1}\">\
                 <title>$1 = {}{second}: plan {number}</title></rect>\n",
                paint(cell[side]),
                x - width / 2.0,
                y - height / 2.0,
                Text(&self.x[column]),
            );
            if width.min(height) >= TEXT_ROOM {
                svg += &label(x, y, 0, "middle", &number.to_string());
            }
        }
        for (column, value) in self.x.iter().enumerate().step_by((1.5 * TEXT_ROOM / width).ceil() as usize) {
            svg += &label(centre(column, 0).0, bottom + 8.0, -40, "end", value);
        }
        for (row, value) in self.y.iter().enumerate().step_by((TEXT_ROOM / height).ceil() as usize) {
            svg += &label(LEFT_MARGIN - 6.0, centre(0, row).1, 0, "end", value);
        }
        let axes = if self.y.is_empty() { "$1 runs across" } else { "$1 runs across, $2 upwards" };
        format!(
            "<section><h2>{planner}</h2><p>{axes}</p>\n\
             <svg role=\"img\" aria-label=\"Plans of {planner}\" viewBox=\"0 0 {} {:.0}\">\n{svg}</svg></section>\n",
            LEFT_MARGIN + MAP_WIDTH,
            bottom + BOTTOM_MARGIN,
        )
    }
}

fn paint(plan: usize) -> String {
    format!("class=\"plan\" style=\"--hue:{:.0}\"", (FIRST_HUE + plan as f64 * HUE_STEP) % 360.0)
}

fn label(x: f64, y: f64, angle: i32, anchor: &str, text: &str) -> String {
    let shown: String = text.chars().take(LABEL_CHARACTERS).collect();
    format!(
        "<text transform=\"translate({x:.1} {y:.1}) rotate({angle})\" dy=\"4\" text-anchor=\"{anchor}\" \
         pointer-events=\"none\">{}{}</text>\n",
        Text(&shown),
        if shown.len() < text.len() { "&hellip;" } else { "" },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_plans_share_a_number_across_both_maps() {
        let (x, y) = (["1", "2", "<x>"].map(String::from).into(), ["a", "b"].map(String::from).into());
        let shapes =
            |column, row| ["scan", if (column, row) == (2, Some(1)) { "<x>" } else { "scan" }].map(String::from);
        let html = Diagram::survey("<x>".into(), x, y, shapes).to_html();
        assert_eq!(html.matches(": plan 1<").count(), 11);
        assert!(html.contains("$1 = &#60;x&#62;, $2 = b: plan 2") && html.contains("agree at 5 of 6"));
        assert!(!html.contains("<x>"));
    }
}
