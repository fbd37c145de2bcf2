//! Splits a script into statements where psql would.
//!
//! A semicolon ends a statement, unless it is in a string, a comment, parentheses or the `BEGIN ATOMIC ... END` of a
//! function. So do `\g` and its relatives. The lines after `COPY ... FROM STDIN` are data, up to `\.`.

use super::lexer::{Kind, Token, next_token, tokens};
use crate::server::{quote, quote_literal};
use std::collections::HashMap;

#[derive(Debug, PartialEq)]
pub struct Item<'a> {
    /// Where it starts, from 1.
    pub line: usize,
    /// Without the semicolon, and with the values of psql's variables.
    pub text: String,
    pub kind: ItemKind<'a>,
}

#[derive(Debug, PartialEq)]
pub enum ItemKind<'a> {
    /// With the values that `\bind` gave it.
    Statement {
        parameters: Vec<String>,
    },
    CopyIn {
        data: &'a str,
    },
    /// A meta-command of psql that splitting does not carry out, such as `\connect`.
    MetaCommand,
}

const SENDING_COMMANDS: [&str; 6] = ["\\g", "\\gx", "\\gset", "\\gexec", "\\watch", "\\crosstabview"];

/// These take the rest of the line, backslashes included.
const WHOLE_LINE_COMMANDS: [&str; 2] = ["\\copy", "\\!"];

pub fn split(script: &str) -> Vec<Item<'_>> {
    let mut splitter = Splitter { script, ..Splitter::default() };
    while let Some(token) = next_token(script, splitter.at) {
        splitter.take(token);
    }
    splitter.send();
    splitter.items
}

/// The statement that is being read.
#[derive(Default)]
struct Buffer<'a> {
    text: String,
    /// The offset of its first token.
    start: Option<usize>,
    first_words: Vec<Token<'a>>,
    parentheses: usize,
    blocks: usize,
    parameters: Vec<String>,
}

impl Buffer<'_> {
    fn creates_routine(&self) -> bool {
        let is_routine = |word: &Token| word.is_any(&["function", "procedure"]);
        match &self.first_words[..] {
            [create, or, _, routine] if or.is("or") => create.is("create") && is_routine(routine),
            [create, routine, ..] => create.is("create") && is_routine(routine),
            _ => false,
        }
    }

    fn track_nesting(&mut self, token: Token) {
        if token.is("(") {
            self.parentheses += 1;
        } else if token.is(")") {
            self.parentheses = self.parentheses.saturating_sub(1);
        } else if self.parentheses == 0 && self.creates_routine() {
            if token.is("begin") || (token.is("case") && self.blocks > 0) {
                self.blocks += 1;
            } else if token.is("end") {
                self.blocks = self.blocks.saturating_sub(1);
            }
        }
    }
}

#[derive(Default)]
struct Splitter<'a> {
    script: &'a str,
    /// The offset up to which the script is read.
    at: usize,
    /// An offset, and the number of line ends before it.
    counted: (usize, usize),
    buffer: Buffer<'a>,
    variables: HashMap<String, String>,
    items: Vec<Item<'a>>,
}

impl<'a> Splitter<'a> {
    fn take(&mut self, token: Token<'a>) {
        // Comments stay, since one may hold hints.
        self.buffer.text += &self.script[self.at..token.start];
        self.at = token.end();
        let rest = &self.script[self.at..];
        if token.is("\\") && rest.starts_with(';') {
            self.at += 1;
            self.send();
        } else if token.is("\\") {
            self.meta_command(token.start);
        } else if token.is(";") && self.buffer.parentheses == 0 && self.buffer.blocks == 0 {
            self.send();
        } else {
            self.buffer.start.get_or_insert(token.start);
            if token.kind == Kind::Word && self.buffer.first_words.len() < 4 {
                self.buffer.first_words.push(token);
            }
            self.buffer.track_nesting(token);
            self.append(token);
        }
    }

    fn append(&mut self, token: Token) {
        if token.is(":") && self.script[self.at..].starts_with(':') {
            self.buffer.text += "::";
            self.at += 1;
        } else if token.is(":")
            && let Some(name) = next_token(self.script, self.at).filter(|name| name.start == self.at)
            && let Some(value) = self.variables.get(name.text.trim_matches(['\'', '"']))
        {
            self.buffer.text += &match name.kind {
                Kind::String => quote_literal(value),
                Kind::QuotedName => quote(value),
                _ => value.clone(),
            };
            self.at = name.end();
        } else {
            self.buffer.text += token.text;
        }
    }

    fn send(&mut self) {
        let Buffer { text, start, parameters, .. } = std::mem::take(&mut self.buffer);
        let Some(start) = start else { return };
        let kind = if is_copy_in(&text) { self.copy_data() } else { ItemKind::Statement { parameters } };
        self.push(start, text.trim(), kind);
    }

    fn push(&mut self, start: usize, text: &str, kind: ItemKind<'a>) {
        let (offset, line_ends) = self.counted;
        let between = self.script[offset.min(start)..offset.max(start)].matches('\n').count();
        self.counted = (start, if start < offset { line_ends - between } else { line_ends + between });
        self.items.push(Item { line: self.counted.1 + 1, text: text.into(), kind });
    }

    fn copy_data(&mut self) -> ItemKind<'a> {
        let mut lines = self.script[self.at..].split_inclusive('\n');
        self.at += lines.next().map_or(0, str::len);
        let (start, mut end) = (self.at, self.at);
        for line in lines {
            self.at += line.len();
            if line.trim_end_matches('\n') == "\\." {
                break;
            }
            end = self.at;
        }
        ItemKind::CopyIn { data: &self.script[start..end] }
    }

    fn meta_command(&mut self, start: usize) {
        let line = self.script[start..].lines().next().unwrap_or_default();
        if line.starts_with("\\\\") {
            self.at = start + 2;
            return;
        }
        let name = &line[..line[1..].find(|c: char| c.is_whitespace() || c == '\\').map_or(line.len(), |end| end + 1)];
        let (arguments, length) = arguments(&line[name.len()..]);
        let text = if WHOLE_LINE_COMMANDS.contains(&name) { line } else { &line[..name.len() + length] };
        self.at = start + text.len();
        match (name, &arguments[..]) {
            _ if SENDING_COMMANDS.contains(&name) => self.send(),
            ("\\r" | "\\reset" | "\\gdesc", _) => self.buffer = Buffer::default(),
            ("\\q" | "\\quit", _) => self.at = self.script.len(),
            ("\\bind", _) => self.buffer.parameters = arguments,
            ("\\set", [variable, value @ ..]) => drop(self.variables.insert(variable.clone(), value.concat())),
            ("\\unset", [variable]) => drop(self.variables.remove(variable)),
            ("\\copy", _) if is_copy_in(&text[1..]) => {
                let data = self.copy_data();
                self.push(start, &text[1..], data);
            }
            _ => self.push(start, text.trim_end(), ItemKind::MetaCommand),
        }
    }
}

fn is_copy_in(sql: &str) -> bool {
    next_token(sql, 0).is_some_and(|first| first.is("copy"))
        && tokens(sql).windows(2).any(|pair| pair[0].is("from") && pair[1].is("stdin"))
}

/// A meta-command's arguments, which end at a backslash outside quotes, and the length of their text.
fn arguments(line: &str) -> (Vec<String>, usize) {
    let (mut arguments, mut current) = (Vec::new(), None::<String>);
    let (mut characters, mut quoted, mut length) = (line.char_indices().peekable(), false, line.len());
    while let Some((at, character)) = characters.next() {
        match character {
            '\\' if !quoted => {
                length = at;
                break;
            }
            '\\' => current.get_or_insert_default().extend(characters.next().map(|(_, escaped)| escaped)),
            '\'' if quoted && characters.next_if(|&(_, next)| next == '\'').is_some() => {
                current.get_or_insert_default().push('\'');
            }
            '\'' => {
                quoted = !quoted;
                current.get_or_insert_default();
            }
            _ if character.is_whitespace() && !quoted => arguments.extend(current.take()),
            _ => current.get_or_insert_default().push(character),
        }
    }
    arguments.extend(current);
    (arguments, length)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(script: &str) -> Vec<String> {
        split(script).into_iter().map(|item| format!("{}: {}", item.line, item.text)).collect()
    }

    #[test]
    fn only_a_bare_semicolon_ends_a_statement() {
        let script = "SELECT ';', $$;$$;;\n/*+ hint; */\nSELECT (1; 2)\n; SELECT 3 -- the end;";
        assert_eq!(texts(script), ["1: SELECT ';', $$;$$", "3: /*+ hint; */\nSELECT (1; 2)", "4: SELECT 3"]);
    }

    #[test]
    fn a_functions_body_stays_whole_and_a_transaction_does_not() {
        let function = "CREATE OR REPLACE FUNCTION f() BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; SELECT 2; END";
        assert_eq!(texts(&format!("BEGIN; {function}; END")), ["1: BEGIN", &format!("1: {function}"), "1: END"]);
    }

    #[test]
    fn the_data_of_copy_is_no_sql() {
        let items = split("COPY t FROM stdin;\nit's; a\n\\.\n\\copy u from stdin\n\\N\n\\.\nSELECT 1");
        assert_eq!(items[0].kind, ItemKind::CopyIn { data: "it's; a\n" });
        assert_eq!((&*items[1].text, &items[1].kind), ("copy u from stdin", &ItemKind::CopyIn { data: "\\N\n" }));
        assert_eq!((items[2].line, &*items[2].text), (7, "SELECT 1"));
    }

    #[test]
    fn meta_commands_end_with_their_line() {
        let script = "\\echo it's;\nSELECT 1\n\\timing \\\\ , 2 \\gx\nSELECT 3 \\r\nSELECT 4 \\; SELECT 5;\n\\q\nx;";
        assert_eq!(
            texts(script),
            ["1: \\echo it's;", "3: \\timing", "2: SELECT 1\n , 2", "5: SELECT 4", "5: SELECT 5"]
        );
    }

    #[test]
    fn variables_and_bound_values_are_filled_in() {
        let items = split("\\set n 7\n\\set who 'O''Neil'\nSELECT :n, :'who', a::n, :other, $1 \\bind 'a b' '' \\g");
        assert_eq!(items[0].text, "SELECT 7, 'O''Neil', a::n, :other, $1");
        assert_eq!(items[0].kind, ItemKind::Statement { parameters: vec!["a b".into(), String::new()] });
    }
}
