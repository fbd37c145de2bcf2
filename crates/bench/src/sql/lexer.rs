//! PostgreSQL's tokens, with `standard_conforming_strings` on. Comments and white space are left out.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A key word, or a name without quotes.
    Word,
    QuotedName,
    String,
    Number,
    /// Such as `$1`.
    Parameter,
    /// Any other single character.
    Symbol,
    /// A string, name or comment that the text ends in.
    Unclosed,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    /// The offset in bytes.
    pub start: usize,
}

impl Token<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether this is that key word, in any case, or that symbol.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }
}

pub fn tokens(sql: &str) -> Vec<Token<'_>> {
    std::iter::successors(next_token(sql, 0), |token| next_token(sql, token.end())).collect()
}

/// The first token at or after the offset `start`.
pub fn next_token(sql: &str, mut start: usize) -> Option<Token<'_>> {
    loop {
        let rest = &sql.as_bytes()[start..];
        let (kind, length) = match rest {
            [] => return None,
            [b' ' | b'\t'..=b'\r', ..] => (None, Some(1)),
            [b'-', b'-', ..] => (None, Some(span(rest, |byte| byte != b'\n' && byte != b'\r'))),
            [b'/', b'*', ..] => (None, block_comment(rest)),
            [b'\'', ..] => (Some(Kind::String), quoted(rest)),
            [b'e' | b'E', b'\'', ..] => (Some(Kind::String), escape_string(rest)),
            [b'"', ..] => (Some(Kind::QuotedName), quoted(rest)),
            [b'$', b'0'..=b'9', ..] => (Some(Kind::Parameter), Some(1 + span(&rest[1..], is_digit))),
            [b'$', ..] if let Some(tag) = dollar_tag(&sql[start..]) => {
                (Some(Kind::String), sql[start + tag.len()..].find(tag).map(|body| body + 2 * tag.len()))
            }
            [b'0'..=b'9', ..] => (Some(Kind::Number), Some(span(rest, is_digit))),
            [first, ..] if is_name_byte(*first) => {
                (Some(Kind::Word), Some(span(rest, |byte| is_name_byte(byte) || byte == b'$')))
            }
            _ => (Some(Kind::Symbol), Some(1)),
        };
        match (kind, length) {
            (_, None) => return Some(Token { kind: Kind::Unclosed, text: &sql[start..], start }),
            (Some(kind), Some(length)) => return Some(Token { kind, text: &sql[start..start + length], start }),
            (None, Some(length)) => start += length,
        }
    }
}

fn is_digit(byte: u8) -> bool {
    byte.is_ascii_digit()
}

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

fn span(bytes: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    bytes.iter().take_while(|&&byte| belongs(byte)).count()
}

/// Block comments nest.
fn block_comment(bytes: &[u8]) -> Option<usize> {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 {
        match bytes.get(at..at + 2)? {
            b"/*" => (depth, at) = (depth + 1, at + 2),
            b"*/" => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
    Some(at)
}

/// Up to the next of the first byte that is not doubled.
fn quoted(bytes: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += bytes[at..].iter().position(|&byte| byte == bytes[0])? + 1;
        if bytes.get(at) != Some(&bytes[0]) {
            return Some(at);
        }
        at += 1;
    }
}

/// A string that goes on in the next line keeps its escapes there.
fn escape_string(bytes: &[u8]) -> Option<usize> {
    let mut at = 2;
    loop {
        match bytes.get(at..)? {
            [b'\\', ..] | [b'\'', b'\'', ..] => at += 2,
            [b'\'', rest @ ..] => {
                let gap = span(rest, |byte| byte.is_ascii_whitespace());
                if !rest[..gap].contains(&b'\n') || rest.get(gap) != Some(&b'\'') {
                    return Some(at + 1);
                }
                at += gap + 2;
            }
            _ => at += 1,
        }
    }
}

/// Such as `$$` or `$body$`.
fn dollar_tag(text: &str) -> Option<&str> {
    let end = 1 + span(&text.as_bytes()[1..], is_name_byte);
    (text.as_bytes().get(end) == Some(&b'$')).then(|| &text[..=end])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(sql: &str) -> Vec<&str> {
        tokens(sql).iter().map(|token| token.text).collect()
    }

    #[test]
    fn quotes_and_comments_hide_what_they_hold() {
        assert_eq!(texts("'a'';' \"b\"\";\" /* /* ; */ ; */ -- ;\n;"), ["'a'';'", "\"b\"\";\"", ";"]);
        assert_eq!(texts("$a$ $$; $b$ $a$$1 x$y$"), ["$a$ $$; $b$ $a$", "$1", "x$y$"]);
    }

    #[test]
    fn a_backslash_escapes_only_in_an_escape_string() {
        assert_eq!(texts(r"'\' e'\';' date'\'"), [r"'\'", r"e'\';'", "date", r"'\'"]);
        assert_eq!(texts("E'a'\n '\\';' x"), ["E'a'\n '\\';'", "x"]);
    }

    #[test]
    fn a_text_that_is_cut_off_ends_in_an_unclosed_token() {
        for sql in ["x 'é", "x \"a", "x $q$ a $$", "x /* /* */", r"x E'\'", "x E'\\"] {
            assert_eq!(tokens(sql)[1].kind, Kind::Unclosed, "{sql}");
        }
    }
}
