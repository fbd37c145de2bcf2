//! Finding hint comments in SQL. One inside a string, a quoted name or another comment is only text.

/// The text between `/*+` and `*/` of each hint comment.
pub fn hint_comments(sql: &str, standard_strings: bool) -> impl Iterator<Item = &str> {
    // Nearly every statement has none, and is not worth scanning.
    let mut rest = if sql.contains("/*+") { sql } else { "" };
    std::iter::from_fn(move || {
        while !rest.is_empty() {
            let token;
            (token, rest) = rest.split_at(token_length(rest, standard_strings).min(rest.len()));
            if let Some(hints) = token.strip_prefix("/*+").and_then(|inside| inside.strip_suffix("*/")) {
                return Some(hints);
            }
        }
        None
    })
}

fn token_length(sql: &str, standard_strings: bool) -> usize {
    let bytes = sql.as_bytes();
    match bytes {
        [b'/', b'*', ..] => block_comment(bytes),
        [b'-', b'-', ..] => line_comment(bytes),
        [b'"', ..] => quoted(bytes, false),
        [b'\'', ..] => string(bytes, !standard_strings),
        [b'e' | b'E', b'\'', ..] => 1 + string(&bytes[1..], true),
        [b'$', tail @ ..] => {
            let tag = run(tail, is_word);
            if tail.get(tag) != Some(&b'$') || tail[0].is_ascii_digit() {
                return 1;
            }
            let (delimiter, body) = sql.split_at(tag + 2);
            body.find(delimiter).map_or(sql.len(), |end| end + 2 * delimiter.len())
        }
        [first, ..] if is_word(*first) && !first.is_ascii_digit() => run(bytes, |byte| is_word(byte) || byte == b'$'),
        _ => 1,
    }
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

fn run(bytes: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    bytes.iter().take_while(|&&byte| belongs(byte)).count()
}

fn line_comment(bytes: &[u8]) -> usize {
    run(bytes, |byte| byte != b'\n' && byte != b'\r')
}

fn block_comment(bytes: &[u8]) -> usize {
    let (mut at, mut depth) = (2, 1);
    while depth > 0 && at < bytes.len() {
        match bytes[at..] {
            [b'/', b'*', ..] => (at, depth) = (at + 2, depth + 1),
            [b'*', b'/', ..] => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    at
}

/// A string with the parts that continue it on later lines, which keep its rule for backslashes.
fn string(bytes: &[u8], backslash_escapes: bool) -> usize {
    let mut end = quoted(bytes, backslash_escapes);
    let mut at = end;
    loop {
        match &bytes[at..] {
            [byte, ..] if byte.is_ascii_whitespace() => at += 1,
            rest @ [b'-', b'-', ..] => at += line_comment(rest),
            rest @ [b'\'', ..] => {
                end = at + quoted(rest, backslash_escapes);
                at = end;
            }
            _ => return end,
        }
    }
}

/// Up to the next quote like the first byte. A doubled quote reads as two pieces, which comes to the same.
fn quoted(bytes: &[u8], backslash_escapes: bool) -> usize {
    let mut at = 1;
    while at < bytes.len() && bytes[at] != bytes[0] {
        at += if backslash_escapes && bytes[at] == b'\\' { 2 } else { 1 };
    }
    bytes.len().min(at + 1)
}
