//! The costs of an index scan and a sequential scan over selectivity, on logarithmic axes.

use super::html::{Text, number, page, table};
use std::ops::RangeInclusive;

/// The edges of the plot, in the drawing's units.
const LEFT: f64 = 90.0;
const RIGHT: f64 = 730.0;
const TOP: f64 = 30.0;
const BOTTOM: f64 = 370.0;

/// A row of `cardinal.crossover`.
#[derive(Clone, Copy)]
pub struct Point {
    pub selectivity: f64,
    pub index_cost: f64,
    pub seq_cost: f64,
    pub is_crossover: bool,
}

/// A logarithmic axis over whole powers of ten.
struct Axis {
    powers: RangeInclusive<i32>,
    from: f64,
    to: f64,
}

impl Axis {
    fn spanning(values: impl Iterator<Item = f64>, from: f64, to: f64) -> Axis {
        let powers: Vec<f64> = values.map(f64::log10).filter(|power| power.is_finite()).collect();
        let high = powers.iter().map(|power| power.ceil() as i32).max().unwrap_or(0);
        let low = powers.iter().map(|power| power.floor() as i32).fold(high - 1, i32::min);
        Axis { powers: low..=high, from, to }
    }

    /// Zero, which has no logarithm, sits at the start.
    fn place(&self, value: f64) -> f64 {
        let (low, high) = (f64::from(*self.powers.start()), f64::from(*self.powers.end()));
        self.from + (self.to - self.from) * (value.log10().max(low).min(high) - low) / (high - low)
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, f64)> {
        self.powers.clone().map(|power| 10f64.powi(power)).map(|value| (value, self.place(value)))
    }
}

/// The page for an index, from points in order of selectivity.
pub fn to_html(index: &str, points: &[Point]) -> String {
    let verdict = match points.iter().find(|point| point.is_crossover) {
        Some(point) => format!("A sequential scan wins from <b>{}</b> of the rows on.", percent(point.selectivity)),
        None => "The curves do not cross.".into(),
    };
    let rows = points.iter().map(|point| {
        let note = if point.is_crossover { "crossover" } else { "" };
        [percent(point.selectivity), number(point.index_cost), number(point.seq_cost), note.into()]
    });
    let body = format!(
        "<p>{verdict}</p>\n<p><b class=\"index\">Index scan</b> (solid) and <b class=\"seq\">sequential scan</b> (dashed)</p>\n\
         <svg role=\"img\" aria-label=\"Cost by selectivity\" viewBox=\"0 0 760 420\">\n{}</svg>\n{}",
        plot(points),
        table(["#Rows selected", "#Index scan", "#Sequential scan", ""], rows),
    );
    page(&format!("Crossover of {index}"), &body)
}

fn plot(points: &[Point]) -> String {
    let across = Axis::spanning(points.iter().map(|point| point.selectivity), LEFT, RIGHT);
    let up = Axis::spanning(points.iter().flat_map(|point| [point.index_cost, point.seq_cost]), BOTTOM, TOP);
    let upright = |class: &str, x: f64| format!("<path class=\"{class}\" d=\"M{x:.1} {TOP}V{BOTTOM}\"/>\n");
    let label = |x: f64, y: f64, anchor: &str, text: &str| {
        format!("<text x=\"{x:.1}\" y=\"{y:.1}\" dy=\"4\" text-anchor=\"{anchor}\">{}</text>\n", Text(text))
    };
    let curve = |class: &str, cost: fn(&Point) -> f64| {
        let corners =
            points.iter().map(|point| format!("{:.1},{:.1} ", across.place(point.selectivity), up.place(cost(point))));
        format!("<polyline class=\"curve {class}\" points=\"{}\"/>\n", corners.collect::<String>())
    };
    let mut svg = label(LEFT - 8.0, TOP - 20.0, "end", "cost");
    svg += &label(LEFT.midpoint(RIGHT), BOTTOM + 38.0, "middle", "rows selected");
    for (selectivity, x) in across.ticks() {
        svg += &(upright("grid", x) + &label(x, BOTTOM + 14.0, "middle", &percent(selectivity)));
    }
    for (cost, y) in up.ticks() {
        svg += &format!(
            "<path class=\"grid\" d=\"M{LEFT} {y:.1}H{RIGHT}\"/>\n{}",
            label(LEFT - 8.0, y, "end", &number(cost))
        );
    }
    for point in points.iter().filter(|point| point.is_crossover) {
        let x = across.place(point.selectivity);
        svg += &(upright("crossing", x) + &label(x, TOP - 10.0, "middle", &percent(point.selectivity)));
    }
    svg + &curve("index", |point| point.index_cost) + &curve("seq", |point| point.seq_cost)
}

fn percent(fraction: f64) -> String {
    number(100.0 * fraction) + "%"
}

#[cfg(test)]
mod tests {
    use super::*;

    fn point(selectivity: f64, index_cost: f64, seq_cost: f64) -> Point {
        Point { selectivity, index_cost, seq_cost, is_crossover: index_cost == seq_cost }
    }

    #[test]
    fn the_curves_meet_where_the_crossover_is_marked() {
        let html = to_html("<x>", &[point(0.01, 1.0, 10.0), point(0.1, 10.0, 10.0), point(1.0, 100.0, 10.0)]);
        assert_eq!(html.matches("410.0,200.0").count(), 2);
        assert!(
            html.contains("class=\"crossing\" d=\"M410.0 ") && html.contains("<b>10%</b>") && !html.contains("<x>")
        );
    }

    #[test]
    fn zero_costs_and_no_points_still_draw() {
        for points in [&[][..], &[point(0.0, 0.0, 1.0), point(1.0, f64::INFINITY, f64::NAN)]] {
            assert!(!plot(points).contains("NaN") && to_html("i", points).contains("do not cross"));
        }
    }
}
