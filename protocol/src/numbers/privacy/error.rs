//! Why a round cannot give the privacy that it asks for.

/// A setting that cannot give the privacy that it asks for. Nothing has been sent.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum PrivacyError {
    #[error("dp_clip and dp_noise protect nothing without each other; give both, or neither")]
    Incomplete,
    #[error("{setting} must be {allowed}")]
    OutOfRange { setting: &'static str, allowed: &'static str },
    #[error(
        "differential privacy needs format 2, since in format 1 servers that lie can remove other \
         clients' noise; set format = 2 in every copy of the federation file, or when making a \
         trial federation"
    )]
    Format,
    #[error(
        "differential privacy takes no weight or max_weight: a weight would scale one client past \
         dp_clip, and their total would be revealed with no noise. Leave them out"
    )]
    Weighted,
    #[error(
        "differential privacy takes no bound or clip, since dp_clip limits the input; leave them out"
    )]
    Bounded,
    #[error("differential privacy takes no max_norm, since dp_clip limits the norm; leave it out")]
    MaxNorm,
    #[error(
        "with min_clients {min_clients} in a cohort of {cohort}, the servers and {colluders} of the \
         clients could open a sum with too little noise; use {}",
        crate::params::collusion::remedy(*colluders, *least)
    )]
    TooFewClients { colluders: usize, min_clients: usize, cohort: usize, least: Option<usize> },
    #[error(
        "each client's noise would be under 1024 steps wide, too few for the clients' shares to add \
         up to the privacy claimed; {}",
        if *has_wider_field { "raise dp_noise, or use field m61" } else { "raise dp_noise" }
    )]
    TooLittleNoise { has_wider_field: bool },
    #[error(
        "noise this wide for {values} values does not fit the field; lower dp_noise or send fewer \
         values{}",
        if *has_wider_field { ", or use field m61" } else { "" }
    )]
    TooMuchNoise { values: usize, has_wider_field: bool },
}

pub(super) fn check_scale(setting: &'static str, value: f64) -> Result<(), PrivacyError> {
    let refusal = PrivacyError::OutOfRange { setting, allowed: "a number between 1e-30 and 1e30" };
    (1e-30..=1e30).contains(&value).then_some(()).ok_or(refusal)
}
