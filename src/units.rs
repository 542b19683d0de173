//! Sizes and times as people type and read them.

use std::time::Duration;

/// A number of seconds, or a time such as `30m`.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    const YEAR: Duration = Duration::from_secs(365 * 86_400);
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    (seconds.or_else(|| humantime::parse_duration(text).ok()))
        .filter(|duration| *duration <= 100 * YEAR)
        .ok_or("expected seconds, or a time such as 90s, 30m, 24h or 7d")
}

/// A number of bytes, or a size such as `2GiB`.
pub fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
    size.filter(|&bytes| bytes < 1 << 62).ok_or("expected bytes, or a size such as 500MiB or 2TB")
}

/// A size in binary units.
pub fn show_bytes(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// A time in its two largest units, such as `3h 12m`.
pub fn show_seconds(seconds: u64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    Vec::from_iter(whole.split(' ').take(2)).join(" ")
}

/// A time that may be short, such as `40ms`, `2.5s` or `3m 12s`.
pub fn show_milliseconds(milliseconds: u64) -> String {
    match milliseconds {
        ..1000 => format!("{milliseconds}ms"),
        1000..60_000 => format!("{:.1}s", milliseconds as f64 / 1000.0),
        _ => show_seconds(milliseconds / 1000),
    }
}

/// To six significant digits, with an exponent only where the zeros would be many.
pub fn significant(number: f64) -> String {
    let rounded: f64 = format!("{number:.5e}").parse().unwrap_or(number);
    if (1e-4..1e7).contains(&rounded) { rounded.to_string() } else { format!("{rounded:e}") }
}
