//! `veilsum plan`.

use std::io::{self, Write};
use std::path::PathBuf;

use plotters::prelude::*;

use super::Failure;
use super::arguments::Servers;
use crate::Scheme;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    servers: Servers,

    /// E: the number of clients
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(2..))]
    clients: u32,

    /// Also draw the table in this SVG file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

const COLUMNS: [&str; 5] = ["uplink", "best downlink", "worst downlink", "floor", "paper's bound"];

pub fn run(Arguments { servers, clients, svg }: Arguments) -> Result<(), Failure> {
    // Groups of one allow the most collusion; if they fail, so does every other size.
    servers.scheme(1)?;
    let loads = |scheme: Scheme| {
        let (best, worst) = (scheme.downlink_loads().0, scheme.worst_downlink(clients as usize));
        let paper = scheme.paper_downlink_bound(clients as usize);
        (scheme, [scheme.uplink_load(), best, worst, scheme.downlink_floor(), paper])
    };
    let rows: Vec<_> =
        (1..=servers.servers).filter_map(|size| servers.scheme(size).ok()).map(loads).collect();
    let title = format!(
        "{} servers ({} colluding, {} dead for each client) and {clients} clients",
        servers.servers, servers.colluding_servers, servers.stragglers
    );
    if let Some(path) = svg {
        let written = draw(&title, &rows)
            .map_err(io::Error::other)
            .and_then(|svg| std::fs::write(&path, svg));
        written.map_err(|cause| Failure::Write { path, cause })?;
    }

    let mut out = io::stdout();
    writeln!(out, "{title}. Loads are in vectors, for each client.\n")?;
    writeln!(out, "group size  groups  spares  pieces  {}", COLUMNS.join("  "))?;
    for (scheme, loads) in rows {
        let spares = scheme.servers() - scheme.active_servers();
        write!(
            out,
            "{:10}  {:6}  {spares:6}  {:6}",
            scheme.group_size(),
            scheme.groups(),
            scheme.pieces()
        )?;
        for (load, column) in loads.iter().zip(COLUMNS) {
            write!(out, "  {load:width$.2}", width = column.len())?;
        }
        writeln!(out)?;
    }
    writeln!(
        io::stderr(),
        "\nNo scheme's worst downlink is below the floor. The last column is for --downlink paper."
    )?;
    Ok(())
}

/// Bars for each group size, on a log scale because the paper's bound grows with the clients.
fn draw(
    title: &str,
    rows: &[(Scheme, [f64; 5])],
) -> Result<String, DrawingAreaErrorKind<io::Error>> {
    const COLOURS: [(u8, u8, u8); 5] =
        [(0, 114, 178), (86, 180, 233), (0, 158, 115), (153, 153, 153), (213, 94, 0)];
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (820, 460)).into_drawing_area();
    area.fill(&WHITE)?;
    let highest = rows.iter().flat_map(|(_, loads)| *loads).fold(1.0, f64::max);
    // The extra column on the right holds the legend.
    let across = -0.5..(rows.len() as f64 * 1.3 - 0.5);
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 20))
        .margin(16)
        .x_label_area_size(40)
        .y_label_area_size(56)
        .build_cartesian_2d(across, (0.9..highest * 1.5).log_scale())?;
    let size_at = |x: &f64| {
        let row = rows.get(x.round() as usize).filter(|_| (x - x.round()).abs() < 1e-6);
        row.map_or(String::new(), |(scheme, _)| scheme.group_size().to_string())
    };
    (chart
        .configure_mesh()
        .disable_x_mesh()
        .x_labels(2 * rows.len() + 2)
        .x_label_formatter(&size_at))
    .y_label_formatter(&|load| format!("{load:.0}"))
    .label_style(("sans-serif", 15))
    .x_desc("group size")
    .y_desc("vectors for each client")
    .draw()?;
    for (column, (name, (red, green, blue))) in COLUMNS.into_iter().zip(COLOURS).enumerate() {
        let style = RGBColor(red, green, blue).filled();
        let left = |row: usize| row as f64 - 0.4 + 0.16 * column as f64;
        let bars = rows.iter().enumerate().map(|(row, (_, loads))| {
            Rectangle::new([(left(row), 0.9), (left(row) + 0.15, loads[column])], style)
        });
        chart
            .draw_series(bars)?
            .label(name)
            .legend(move |(x, y)| Rectangle::new([(x, y - 6), (x + 12, y + 6)], style));
    }
    (chart.configure_series_labels().position(SeriesLabelPosition::UpperRight))
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .draw()?;
    area.present()?;
    drop((chart, area));
    Ok(svg)
}
