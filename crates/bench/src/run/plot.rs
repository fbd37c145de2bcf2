//! Each query's time against stock's, on logarithmic axes, as SVG.

use crate::output::number;
use cardinal_report::html::Text;

pub struct Point {
    pub id: String,
    pub ours_ms: f64,
    pub stock_ms: f64,
    pub regressed: bool,
}

/// The side of the square plot and the room around it for labels, in pixels.
const SIDE: f64 = 400.0;
const MARGIN: f64 = 70.0;

pub fn svg(title: &str, points: &[Point]) -> String {
    let logs = || points.iter().flat_map(|point| [point.ours_ms.log10(), point.stock_ms.log10()]);
    let low = logs().reduce(f64::min).unwrap_or(0.0).floor();
    let high = logs().fold(low + 1.0, f64::max).ceil();
    let along = |log: f64| (log - low) / (high - low) * SIDE;
    let (x, y) = (|log| MARGIN + along(log), |log| MARGIN + SIDE - along(log));
    let (size, middle, end) = (SIDE + 2.0 * MARGIN, MARGIN + SIDE / 2.0, MARGIN + SIDE);

    let mut parts = vec![
        format!(r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {size} {size}" width="{size}""#),
        r#"  font-family="sans-serif" font-size="13" text-anchor="middle">"#.into(),
        format!(r#"<rect width="{size}" height="{size}" fill="white"/>"#),
    ];
    let mut text = |x: f64, y: f64, attributes: &str, text: &str| {
        // A style of its own, since a dark page would lighten the text but not the background.
        parts.push(format!(r#"<text x="{x:.1}" y="{y:.1}" style="fill:#222" {attributes}>{}</text>"#, Text(text)));
    };
    text(middle, 32.0, r#"font-size="16""#, title);
    text(middle, 54.0, "", "Below the diagonal, pg_cardinal is faster. Orange marks a regression.");
    text(middle, end + 45.0, "", "stock, ms");
    text(-middle, 18.0, r#"transform="rotate(-90)""#, "pg_cardinal, ms");
    let mut grid = String::new();
    for power in low as i32..=high as i32 {
        let (label, x, y) = (10f64.powi(power).to_string(), x(power.into()), y(power.into()));
        text(x, end + 20.0, "", &label);
        text(MARGIN - 6.0, y + 4.0, r#"text-anchor="end""#, &label);
        grid += &format!("M{x:.1} {MARGIN}V{end}M{MARGIN} {y:.1}H{end}");
    }
    parts
        .push(format!(r##"<path d="{grid}" stroke="#ddd"/><path d="M{MARGIN} {end}L{end} {MARGIN}" stroke="#666"/>"##));
    for point in points {
        let (x, y) = (x(point.stock_ms.log10()), y(point.ours_ms.log10()));
        let colour = if point.regressed { "#d55e00" } else { "#0072b2" };
        let label = format!("{}: {} ms, stock {} ms", Text(&point.id), number(point.ours_ms), number(point.stock_ms));
        parts.push(format!(
            r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{colour}" opacity="0.7"><title>{label}</title></circle>"#
        ));
    }
    parts.join("\n") + "\n</svg>\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_faster_query_lies_below_the_diagonal_and_its_name_stays_text() {
        let plot = svg("a&b", &[Point { id: "<q>".into(), ours_ms: 1.0, stock_ms: 100.0, regressed: false }]);
        assert!(plot.contains(r#"cx="470.0" cy="470.0""#), "{plot}");
        assert!(plot.contains("&#60;q&#62;") && plot.contains("a&#38;b"));
    }
}
