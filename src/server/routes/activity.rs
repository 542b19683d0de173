//! Who did what and when in recent rounds.

/// List recent rounds
#[cfg_attr(test, utoipa::path(get, path = "/v1/activity", tag = "operations", responses((status = 200, description = "The rounds."))))]
pub async fn get_activity() {}
