//! Locating the wrong servers after a sum has failed its MAC.

pub mod evidence;
pub mod search;
