//! What is known of a predicate on one row.

/// Ordered so that the greatest of several verdicts says whether any row passes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The predicate could not be run. This is not SQL's NULL, on which a row fails.
    #[default]
    Unknown,
    Fails,
    Passes,
}

impl From<bool> for Verdict {
    #[inline]
    fn from(passes: bool) -> Verdict {
        if passes { Verdict::Passes } else { Verdict::Fails }
    }
}
