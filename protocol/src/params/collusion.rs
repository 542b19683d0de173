//! How many clients may side with all the servers, and still learn only one sum over t − c others.
//!
//! That sum must hide two inputs, so t ≥ c + 2. With dropouts, any two sets of t confirmations
//! must also share an honest client, so 2t > E + c.

/// The largest c for a cohort of E with the threshold t, or `None` if not even 0 meets the rules.
pub fn most_colluders(cohort: usize, min_clients: usize) -> Option<usize> {
    let by_crowd = min_clients.checked_sub(2)?;
    if min_clients == cohort {
        return Some(by_crowd);
    }
    Some(by_crowd.min((2 * min_clients).checked_sub(cohort + 1)?))
}

/// The least t that gives `colluders` in a cohort of E, if any does.
pub fn least_min_clients(cohort: usize, colluders: usize) -> Option<usize> {
    let by_crowd = colluders.checked_add(2).filter(|&least| least <= cohort)?;
    Some(by_crowd.max(cohort.midpoint(colluders) + 1))
}

/// What a round must use to give `colluders`, where `least` is from [`least_min_clients`].
pub fn remedy(colluders: usize, least: Option<usize>) -> String {
    match least {
        Some(least) => format!("a min_clients of {least} or more"),
        None => format!("a cohort of {} or more", colluders + 2),
    }
}
