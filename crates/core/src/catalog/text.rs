//! Text as a point between two histogram bounds, and the fixed prefix of a `LIKE` pattern.
//!
//! Text is read as a fraction whose digits are its bytes. Among lower-case words, "c" lies halfway from "a" to "e".

use super::histogram;

/// Further bytes would change the fraction by less than its rounding.
const SIGNIFICANT_BYTES: usize = 12;

/// How far `value` lies from `low` towards `high`.
pub fn position(low: &[u8], value: &[u8], high: &[u8]) -> f64 {
    position_of(low, value, high, false)
}

/// The same for the last text that starts with `prefix`.
pub fn position_after_prefix(low: &[u8], prefix: &[u8], high: &[u8]) -> f64 {
    position_of(low, prefix, high, true)
}

fn position_of(low: &[u8], value: &[u8], high: &[u8], to_the_end: bool) -> f64 {
    let shared = low.iter().zip(value).zip(high).take_while(|((a, b), c)| a == b && b == c).count();
    let [low, value, high] = [low, value, high].map(|text| &text[shared..text.len().min(shared + SIGNIFICANT_BYTES)]);
    let alphabet = alphabet([low, value, high].concat());
    let base = alphabet.len().max(2) as f64;
    let fraction = |text: &[u8], rest: f64| {
        text.iter().rev().fold(rest, |rest, byte| (alphabet.partition_point(|other| other < byte) as f64 + rest) / base)
    };
    histogram::position(fraction(low, 0.0), fraction(value, f64::from(to_the_end)), fraction(high, 0.0))
}

/// The bytes that the column probably uses, in order: one digit or letter stands for all of its kind.
fn alphabet(mut seen: Vec<u8>) -> Vec<u8> {
    for kind in [b'0'..=b'9', b'A'..=b'Z', b'a'..=b'z'] {
        if seen.iter().any(|byte| kind.contains(byte)) {
            seen.extend(kind);
        }
    }
    seen.sort_unstable();
    seen.dedup();
    seen
}

/// The text before the `%` of a pattern such as `abc%`; none for a pattern of any other shape.
pub fn like_prefix(pattern: &[u8]) -> Option<Vec<u8>> {
    let (mut prefix, mut bytes) = (Vec::new(), pattern.iter().copied());
    loop {
        match bytes.next()? {
            b'%' if !prefix.is_empty() && bytes.all(|byte| byte == b'%') => return Some(prefix),
            b'%' | b'_' => return None,
            b'\\' => prefix.push(bytes.next()?),
            byte => prefix.push(byte),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::assert_near;

    #[test]
    fn text_is_interpolated_after_what_the_bounds_fraction() {
        assert_near(position(b"a", b"c", b"e"), 0.5, 1e-9);
        assert_near(
            position(b"a long shared start 100", b"a long shared start 125", b"a long shared start 200"),
            0.25,
            1e-9,
        );
        assert_eq!(position(b"", b"", b""), 0.5);
    }

    #[test]
    fn a_prefix_spans_all_its_continuations() {
        assert_near(position_after_prefix(b"100", b"12", b"200") - position(b"100", b"12", b"200"), 0.1, 1e-9);
    }

    #[test]
    fn only_a_fixed_start_and_a_final_percent_make_a_prefix() {
        assert_eq!(like_prefix(br"50\%\_%%"), Some(b"50%_".to_vec()));
        for pattern in ["abc", "%abc", "a_c%", "a%c", "%", "", "a\\"] {
            assert_eq!(like_prefix(pattern.as_bytes()), None, "{pattern}");
        }
    }
}
