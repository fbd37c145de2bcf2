//! SQL as text: its tokens, and the statements of a script.

pub mod lexer;
pub mod script;
