//! `openapi.yaml`, and Swagger UI to read it with. Nothing here calls another site.

use std::collections::BTreeMap;
use std::io::{Cursor, Read};
use std::sync::LazyLock;

use axum::Router;
use axum::extract::Path;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use utoipa_swagger_ui_vendored::SWAGGER_UI_VENDORED;

use crate::api::ProblemKind;

const OPENAPI: &str = include_str!("../../../openapi.yaml");

/// Every URL here is relative, so that it works under a path prefix.
const INITIALIZER: &str = r##"window.onload = () => {
  window.ui = SwaggerUIBundle({
    "dom_id": "#swagger-ui",
    "url": "../openapi.yaml",
    "deepLinking": true,
    "validatorUrl": "none",
    "layout": "StandaloneLayout",
    presets: [SwaggerUIBundle.presets.apis, SwaggerUIStandalonePreset],
    plugins: [SwaggerUIBundle.plugins.DownloadUrl],
  });
};
"##;

/// What the page loads, with its media type.
const FILES: [(&str, &str); 7] = [
    ("index.html", "text/html"),
    ("index.css", "text/css"),
    ("swagger-ui.css", "text/css"),
    ("swagger-ui-bundle.js", "text/javascript"),
    ("swagger-ui-standalone-preset.js", "text/javascript"),
    ("favicon-16x16.png", "image/png"),
    ("favicon-32x32.png", "image/png"),
];

/// Unpacked at the first visit, since most servers never get one.
static UNPACKED: LazyLock<BTreeMap<&str, (&str, Vec<u8>)>> = LazyLock::new(|| {
    let unpack = |(name, media_type)| Some((name, (media_type, unpack(name)?)));
    FILES.into_iter().filter_map(unpack).collect()
});

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    Router::new()
        .route("/openapi.yaml", get(async || ([(CONTENT_TYPE, "application/yaml")], OPENAPI)))
        .route("/docs", get(async || Redirect::to("docs/")))
        .route("/docs/", get(async || file("index.html")))
        .route("/docs/{*name}", get(async |Path(name): Path<String>| file(&name)))
}

fn file(name: &str) -> Response {
    if name == "swagger-initializer.js" {
        return ([(CONTENT_TYPE, "text/javascript")], INITIALIZER).into_response();
    }
    match UNPACKED.get(name) {
        Some((media_type, bytes)) => ([(CONTENT_TYPE, *media_type)], &bytes[..]).into_response(),
        None => ProblemKind::UnknownRoute.because("the routes are listed at /docs").into_response(),
    }
}

fn unpack(name: &str) -> Option<Vec<u8>> {
    let mut archive = zip::ZipArchive::new(Cursor::new(SWAGGER_UI_VENDORED)).ok()?;
    let root = archive.by_index(0).ok()?.name().ok()?.split('/').next()?.to_owned();
    let mut bytes = Vec::new();
    archive.by_name(&format!("{root}/dist/{name}")).ok()?.read_to_end(&mut bytes).ok()?;
    Some(bytes)
}
