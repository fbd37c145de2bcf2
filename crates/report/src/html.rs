//! The frame of every page, and the only way that text gets into one.

use std::fmt::{self, Display, Write};

/// Text that stays text in an element or a quoted attribute. It comes out as ASCII, so no encoding can garble it.
pub struct Text<'a>(pub &'a str);

impl Display for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '<' | '>' | '&' | '"' | '\'' | '\u{7f}'.. => write!(out, "&#{};", u32::from(c)),
            _ => out.write_char(c),
        })
    }
}

/// A whole page around `body`, which is markup. Its policy forbids scripts and every request.
pub fn page(title: &str, body: &str) -> String {
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{style}</style></head>\n<body><h1>{title}</h1>\n{body}\n</body></html>",
        title = Text(title),
        style = include_str!("page.css"),
    )
}

/// A table of markup. A heading that starts with `#` marks a column of numbers.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let class = |column: usize| if headings[column].starts_with('#') { " class=\"number\"" } else { "" };
    let row = |tag: &str, cells: [String; N]| {
        let cells = cells.iter().enumerate().map(|(column, cell)| format!("<{tag}{}>{cell}</{tag}>", class(column)));
        format!("<tr>{}</tr>\n", cells.collect::<String>())
    };
    let head = row("th", headings.map(|heading| heading.trim_start_matches('#').into()));
    format!("<table>{head}{}</table>\n", rows.into_iter().map(|cells| row("td", cells)).collect::<String>())
}

/// A figure to read at a glance: 0.0045, 12.3, 1,234,567 or 3.0e15.
pub fn number(value: f64) -> String {
    match value.abs() {
        size if !size.is_finite() || size == 0.0 => value.to_string(),
        size if !(1e-6..1e12).contains(&size) => format!("{value:.1e}"),
        size if size < 100.0 => {
            let decimals = if size < 1.0 { 1.0 - size.log10().floor() } else { 1.0 } as usize;
            format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').into()
        }
        size => {
            let mut digits = format!("{size:.0}");
            for at in (1..digits.len()).rev().skip(2).step_by(3) {
                digits.insert(at, ',');
            }
            if value < 0.0 { format!("-{digits}") } else { digits }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_and_other_alphabets_become_character_references() {
        assert_eq!(Text("<a b='é'>&\"").to_string(), "&#60;a b=&#39;&#233;&#39;&#62;&#38;&#34;");
    }

    #[test]
    fn numbers_are_short_and_grouped() {
        let shown = [0.0, 0.00449, 0.5, 10.0, 12.34, 99.99, 100.0, 1234567.0, -1000.0, 3e15, f64::NAN].map(number);
        assert_eq!(shown, ["0", "0.0045", "0.5", "10", "12.3", "100", "100", "1,234,567", "-1,000", "3.0e15", "NaN"]);
    }
}
