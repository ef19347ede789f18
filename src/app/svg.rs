//! The picture of `memring plan --svg`.

use std::f64::consts::TAU;

use crate::membership::ordinal;
use crate::ring::Ring;

/// The owner is looked up at this many points: a real ring has more arcs than a picture has pixels.
const POINTS: usize = 720;
const WIDTH: usize = 760;
const LEGEND_COLUMNS: usize = 4;
/// Okabe and Ito's colours, which stay apart with every kind of colour blindness.
const COLOURS: [&str; 7] = [
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442",
];

fn owners(ring: &Ring) -> Vec<&str> {
    let mut owners = Vec::new();
    let mut reached = 0.0;
    for (part, owner) in ring.arcs() {
        reached += part;
        let count = ((reached * POINTS as f64).round() as usize).clamp(owners.len(), POINTS);
        owners.resize(count, ring.roster().members[owner].identity.name.as_str());
    }
    owners
}

/// One stroke for each run of points that have the same colour.
fn circle(x: f64, radius: f64, width: u32, colours: &[Option<String>]) -> String {
    let point = |index: usize| {
        let (sin, cos) = (index as f64 / POINTS as f64 * TAU).sin_cos();
        format!("{:.1} {:.1}", x + radius * sin, 200.0 - radius * cos)
    };
    let mut end = 0;
    // An arc cannot close on itself, so none is longer than a quarter.
    let runs = colours.chunk_by(|a, b| a == b).flat_map(|run| run.chunks(POINTS / 4)).filter_map(|run| {
        end += run.len();
        let from = point(end - run.len());
        let to = point(end);
        let colour = run[0].as_ref()?;
        Some(format!("<path d=\"M{from}A{radius} {radius} 0 0 1 {to}\" stroke=\"{colour}\" stroke-width=\"{width}\" fill=\"none\"/>\n"))
    });
    runs.collect()
}

fn text(x: usize, y: usize, anchor: &str, size: u32, text: &str) -> String {
    let text = text
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    format!(
        "<text x=\"{x}\" y=\"{y}\" text-anchor=\"{anchor}\" font-size=\"{size}\">{text}</text>\n"
    )
}

pub fn draw(before: &Ring, after: &Ring, moved: f64) -> String {
    let mut names: Vec<_> = [before, after]
        .iter()
        .flat_map(|ring| ring.roster().identities())
        .map(|id| id.name.as_str())
        .collect();
    names.sort_by_key(|name| ordinal(name));
    names.dedup();
    let colour = |name: &str| {
        let index = names.iter().position(|other| *other == name).unwrap_or(0);
        COLOURS.get(index).map_or_else(
            || format!("hsl({}, 55%, 55%)", index * 137 % 360),
            |&colour| colour.into(),
        )
    };
    let height = 420 + 24 * names.len().div_ceil(LEGEND_COLUMNS);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\" \
         font-family=\"sans-serif\">\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n"
    );
    let old = owners(before);
    let new = owners(after);
    for (x, title, ring, owners) in [(190, "before", before, &old), (570, "after", after, &new)] {
        svg += &circle(
            x as f64,
            130.0,
            40,
            &Vec::from_iter(owners.iter().map(|owner| Some(colour(owner)))),
        );
        svg += &text(x, 192, "middle", 15, title);
        svg += &text(
            x,
            218,
            "middle",
            20,
            &format!("{} members", ring.roster().members.len()),
        );
    }
    svg += &circle(
        570.0,
        159.0,
        6,
        &Vec::from_iter(
            old.iter()
                .zip(&new)
                .map(|(old, new)| (old != new).then(|| "#222".into())),
        ),
    );
    svg += &text(
        570,
        390,
        "middle",
        14,
        &format!("black: the {:.1}% of keys that move", moved * 100.0),
    );
    for (index, name) in names.iter().enumerate() {
        let x = 40 + index % LEGEND_COLUMNS * 180;
        let y = 424 + index / LEGEND_COLUMNS * 24;
        svg += &format!(
            "<rect x=\"{x}\" y=\"{}\" width=\"14\" height=\"14\" fill=\"{}\"/>\n",
            y - 12,
            colour(name)
        );
        svg += &text(x + 20, y, "start", 14, name);
    }
    svg + "</svg>\n"
}
