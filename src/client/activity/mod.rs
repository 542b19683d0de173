//! Recent rounds as the servers describe them, for `veilsum rounds` and `veilsum watch`.
