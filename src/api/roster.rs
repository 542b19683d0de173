//! Changes of the roster.
