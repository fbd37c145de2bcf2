//! The shape that all hints share: a keyword, then words and groups of them in parentheses.

use super::{MAX_NESTING, excerpt};

pub struct Call<'a> {
    pub text: &'a str,
    pub keyword: &'a str,
    pub arguments: Vec<Argument>,
}

pub enum Argument {
    Word(String),
    Group(Vec<Argument>),
}

pub struct Reader<'a> {
    rest: &'a str,
}

/// White space as C's `isspace` has it, with the vertical tab.
fn is_space(c: char) -> bool {
    c.is_ascii_whitespace() || c == '\x0b'
}

impl<'a> Reader<'a> {
    pub fn new(text: &'a str) -> Self {
        Reader { rest: text }
    }

    /// Skips white space, and gives what is left if anything is.
    pub fn remaining(&mut self) -> Option<&'a str> {
        self.rest = self.rest.trim_start_matches(is_space);
        Some(self.rest).filter(|rest| !rest.is_empty())
    }

    pub fn call(&mut self) -> Result<Call<'a>, String> {
        let start = self.rest;
        let keyword = self.take_until(|c| is_space(c) || c == '(');
        if !self.skip('(') {
            return Err(format!("\"{}\" is not followed by \"(\"", excerpt(keyword)));
        }
        let arguments = self.group(1)?;
        Ok(Call { text: &start[..start.len() - self.rest.len()], keyword, arguments })
    }

    /// What follows an opening parenthesis, up to its partner.
    fn group(&mut self, depth: usize) -> Result<Vec<Argument>, String> {
        if depth > MAX_NESTING {
            return Err(format!("parentheses nest deeper than {MAX_NESTING}"));
        }
        let mut arguments = Vec::new();
        while !self.skip(')') {
            if self.remaining().is_none() {
                return Err("a closing parenthesis is missing".into());
            }
            arguments.push(if self.skip('(') {
                Argument::Group(self.group(depth + 1)?)
            } else {
                Argument::Word(self.word()?)
            });
        }
        Ok(arguments)
    }

    fn word(&mut self) -> Result<String, String> {
        if !self.skip('"') {
            return Ok(self.take_until(|c| is_space(c) || matches!(c, '(' | ')' | '"')).into());
        }
        let mut word = String::new();
        loop {
            word += self.take_until(|c| c == '"');
            self.rest = self.rest.strip_prefix('"').ok_or("a closing quote is missing")?;
            let Some(after_doubled_quote) = self.rest.strip_prefix('"') else { break };
            word.push('"');
            self.rest = after_doubled_quote;
        }
        if word.is_empty() { Err("a quoted name is empty".into()) } else { Ok(word) }
    }

    fn skip(&mut self, wanted: char) -> bool {
        let Some(rest) = self.remaining().and_then(|rest| rest.strip_prefix(wanted)) else { return false };
        self.rest = rest;
        true
    }

    fn take_until(&mut self, ends: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(self.rest.find(ends).unwrap_or(self.rest.len()));
        taken
    }
}
