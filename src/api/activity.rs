//! Who did what and when in recent rounds.
