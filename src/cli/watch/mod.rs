//! `veilsum watch`, which serves a page with the figures of `veilsum rounds`.

mod guard;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::from_fn_with_state;
use axum::response::IntoResponse;
use axum::routing::get;
use bytes::Bytes;
use tokio::net::TcpListener;
use tokio::sync::Mutex;

use super::Failure;
use super::arguments::Credentials;
use super::listing::Listing;
use crate::api::{JSON, to_json};
use crate::client::activity::Viewer;
use guard::Token;

/// The page's files: the path, the media type and the content of each.
const FILES: [(&str, &str, &str); 4] = [
    ("", "text/html; charset=utf-8", include_str!("page.html")),
    ("page.css", "text/css; charset=utf-8", include_str!("page.css")),
    ("page.js", "text/javascript; charset=utf-8", include_str!("page.js")),
    ("icon.svg", "image/svg+xml", include_str!("icon.svg")),
];

/// An overview is shown again for this long, so that more tabs put no more load on the servers.
const FRESH_FOR: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    credentials: Credentials,

    #[command(flatten)]
    listing: Listing,

    /// The port to listen on at 127.0.0.1 [default: any that is free]
    #[arg(long, value_name = "N")]
    port: Option<u16>,
}

/// The viewer, and the last overview that it made. The servers are asked only while a page is open.
struct Source {
    viewer: Viewer,
    latest: Mutex<Option<(Instant, Bytes)>>,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let viewer = arguments.listing.viewer(&arguments.credentials)?;
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, arguments.port.unwrap_or(0)));
    let cannot_listen = |cause| Failure::Listen { address, cause, flag: "--port" };
    let listener = TcpListener::bind(address).await.map_err(cannot_listen)?;
    let (bound, token) = (listener.local_addr().map_err(cannot_listen)?, Token::generate());
    writeln!(io::stdout(), "http://{bound}/{token}/")?;
    writeln!(io::stderr(), "Open that address in a browser on this machine. Ctrl-C stops it.")?;
    axum::serve(listener, router(viewer, token)).await.map_err(cannot_listen)
}

fn router(viewer: Viewer, token: Token) -> Router {
    let mut router = Router::new().route("/{token}/overview.json", get(overview));
    for (path, media_type, content) in FILES {
        let file = async move || ([(CONTENT_TYPE, media_type)], content);
        router = router.route(&format!("/{{token}}/{path}"), get(file));
    }
    let source = Arc::new(Source { viewer, latest: Mutex::default() });
    router.layer(from_fn_with_state(token, guard::guard)).with_state(source)
}

async fn overview(State(source): State<Arc<Source>>) -> impl IntoResponse {
    let mut latest = source.latest.lock().await;
    let json = match latest.as_ref().filter(|(made, _)| made.elapsed() < FRESH_FOR) {
        Some((_, json)) => json.clone(),
        None => {
            let json = Bytes::from(to_json(&source.viewer.look().await));
            *latest = Some((Instant::now(), json.clone()));
            json
        }
    };
    ([(CONTENT_TYPE, JSON)], json)
}
