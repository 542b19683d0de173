//! The routes are tested over real sockets, in `tests/test_http.py` and `tests/test_limits.py`.

#[test]
fn openapi_yaml_matches_the_code() {
    crate::assert_published("openapi.yaml", &super::routes::OPENAPI);
}
