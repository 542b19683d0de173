//! `veilsum plan`.

use std::io::{self, Write};
use std::path::PathBuf;

use plotters::prelude::*;
use veilsum_protocol::params::version::Defence;

use super::arguments::{Colluding, PAPERS_COLLUDING_SERVERS, Servers, check_min_clients};
use super::show::collusion;
use super::{Failure, interrupt};
use crate::Scheme;
use crate::text::count;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    servers: Servers,

    /// The number of clients
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(2..))]
    clients: u32,

    /// The fewest contributors to finish with, for how many clients may then collude [default: all]
    #[arg(long, value_name = "N")]
    min_clients: Option<usize>,

    /// Also draw the table in this SVG file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// The paper's scheme, then that of `"all"`.
const COLUMNS: [&str; 8] = [
    "uplink",
    "best downlink",
    "worst downlink",
    "floor",
    "paper's bound",
    "all: uplink",
    "all: best",
    "all: worst",
];

/// One group size. The paper's half is missing if it is impossible on so few servers.
struct Row {
    scheme: Scheme,
    pieces: Option<usize>,
    loads: [Option<f64>; COLUMNS.len()],
}

impl Row {
    fn new(all: Scheme, paper: Option<Scheme>, clients: usize) -> Self {
        let ours = |s: Scheme| [s.uplink_load(), s.downlink_loads().0, s.worst_downlink(clients)];
        let [a, b, c] = paper.map_or([None; 3], |paper| ours(paper).map(Some));
        let floor = paper.map(|paper| paper.downlink_floor());
        let bound = paper.map(|paper| paper.paper_downlink_bound(clients));
        let [x, y, z] = ours(all).map(Some);
        let pieces = paper.map(|paper| paper.pieces());
        Self { scheme: all, pieces, loads: [a, b, c, floor, bound, x, y, z] }
    }
}

pub fn run(Arguments { servers, clients, min_clients, svg }: Arguments) -> Result<(), Failure> {
    let clients = clients as usize;
    let min_clients = min_clients.unwrap_or(clients);
    check_min_clients(min_clients, clients)?;
    // Groups of one allow the most collusion; if they fail, so does every other size.
    let settings = servers.settings(1, None, clients)?;
    let colluding = match servers.colluding() {
        Colluding::Count(count) => count,
        Colluding::All => (settings.scheme.pieces() - 1).clamp(1, PAPERS_COLLUDING_SERVERS),
    };
    let row = |size| {
        let paper = servers.scheme(Colluding::Count(colluding), size).ok();
        let all = servers.scheme(Colluding::All, size).ok()?;
        (paper.is_some() || size == 1).then(|| Row::new(all, paper, clients))
    };
    let rows: Vec<_> = (1..=servers.servers).filter_map(row).collect();
    let title = format!(
        "{} ({colluding} colluding or all, {} dead for each client) and {clients} clients",
        count(servers.servers, "server"),
        servers.stragglers()
    );
    if let Some(path) = svg {
        let written = draw(&title, &rows)
            .map_err(io::Error::other)
            .and_then(|svg| interrupt::deferred(|| std::fs::write(&path, svg)));
        written.map_err(|cause| Failure::Write { path, cause })?;
    }

    let mut out = io::stdout();
    writeln!(out, "{title}. Loads are in vectors, for each client.\n")?;
    writeln!(out, "group size  groups  spares  pieces  {}", COLUMNS.join("  "))?;
    for Row { scheme, pieces, loads } in rows {
        let spares = scheme.servers() - scheme.active_servers();
        let pieces = pieces.map_or("-".to_owned(), |pieces| pieces.to_string());
        write!(out, "{:10}  {:6}  {spares:6}  {pieces:>6}", scheme.group_size(), scheme.groups())?;
        for (load, column) in loads.iter().zip(COLUMNS) {
            let load = load.map_or("-".to_owned(), |load| format!("{load:.2}"));
            write!(out, "  {load:>width$}", width = column.len())?;
        }
        writeln!(out)?;
    }
    if settings.protocol.has(Defence::Confirmation) {
        writeln!(out)?;
        collusion::describe(&mut out, clients, min_clients, None)?;
    }
    writeln!(
        io::stderr(),
        "\nThe last three columns are for colluding_servers = \"all\", and the others for the paper's \
         noise against {}.\nWith that noise no worst downlink is below the floor. The paper's \
         bound is for --downlink paper.",
        count(colluding, "server")
    )?;
    Ok(())
}

/// Bars for each group size, on a log scale because the paper's bound grows with the clients.
fn draw(title: &str, rows: &[Row]) -> Result<String, DrawingAreaErrorKind<io::Error>> {
    const COLOURS: [(u8, u8, u8); COLUMNS.len()] = [
        (0, 114, 178),
        (86, 180, 233),
        (0, 158, 115),
        (153, 153, 153),
        (213, 94, 0),
        (230, 159, 0),
        (240, 228, 66),
        (204, 121, 167),
    ];
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (820, 460)).into_drawing_area();
    area.fill(&WHITE)?;
    let highest = rows.iter().flat_map(|row| row.loads).flatten().fold(1.0, f64::max);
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
        row.map_or(String::new(), |row| row.scheme.group_size().to_string())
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
        let left = |row: usize| row as f64 - 0.4 + 0.1 * column as f64;
        let bars = rows.iter().enumerate().filter_map(|(row, Row { loads, .. })| {
            Some(Rectangle::new([(left(row), 0.9), (left(row) + 0.09, loads[column]?)], style))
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
