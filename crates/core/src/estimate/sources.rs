//! Where an estimate comes from, as the user is told: `synopsis + catalog`.

use std::fmt;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Sources: u16 {
        const SYNOPSIS = 1;
        const PAGE_SAMPLE = 1 << 1;
        const INDEX = 1 << 2;
        const UNIQUE_KEY = 1 << 3;
        const CATALOG = 1 << 4;
        const POSTGRES = 1 << 5;
        const FEEDBACK = 1 << 6;
        const HINT = 1 << 7;
        const HISTOGRAM = 1 << 8;
        const CONSTANTS = 1 << 9;
        const POLICY = 1 << 10;
        const MODEL = 1 << 11;
        const SUBQUERY = 1 << 12;
        const LEARNED = 1 << 13;
    }
}

impl fmt::Display for Sources {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let label = |(name, source): (&str, Sources)| {
            if source == Sources::INDEX { "index probe".into() } else { name.to_lowercase().replace('_', " ") }
        };
        out.write_str(&self.iter_names().map(label).collect::<Vec<String>>().join(" + "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_are_shown_under_their_documented_names() {
        assert_eq!(
            Sources::all().to_string(),
            "synopsis + page sample + index probe + unique key + catalog + postgres + feedback + hint + \
             histogram + constants + policy + model + subquery + learned"
        );
        assert_eq!(Sources::empty().to_string(), "");
    }
}
