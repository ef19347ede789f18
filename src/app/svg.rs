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
const BEFORE_X: usize = 190;
const AFTER_X: usize = 570;
const CENTRE_Y: f64 = 200.0;

/// The name of the owner at each of the points.
fn owners(ring: &Ring) -> Vec<&str> {
    let mut owners = Vec::new();
    let mut reached = 0.0;
    for (part, owner) in ring.arcs() {
        reached += part;
        let count = (reached * POINTS as f64).round() as usize;
        let name = ring.roster().members[owner].identity.name.as_str();
        owners.resize(count.clamp(owners.len(), POINTS), name);
    }
    owners
}

/// Draws one stroke for each run of points that have the same colour. `None` leaves a gap.
fn circle(centre_x: usize, radius: f64, width: u32, colours: &[Option<String>]) -> String {
    let point = |index: usize| {
        let (sin, cos) = (index as f64 / POINTS as f64 * TAU).sin_cos();
        let x = centre_x as f64 + radius * sin;
        let y = CENTRE_Y - radius * cos;
        format!("{x:.1} {y:.1}")
    };

    // An arc cannot close on itself, so none is longer than a quarter.
    let runs = colours.chunk_by(|a, b| a == b);
    let arcs = runs.flat_map(|run| run.chunks(POINTS / 4));

    let mut svg = String::new();
    let mut start = 0;
    for arc in arcs {
        let end = start + arc.len();
        if let Some(colour) = &arc[0] {
            let path = format!("M{}A{radius} {radius} 0 0 1 {}", point(start), point(end));
            svg += &format!(
                "<path d=\"{path}\" stroke=\"{colour}\" stroke-width=\"{width}\" fill=\"none\"/>\n"
            );
        }
        start = end;
    }
    svg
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

/// The members of both rings, in the order that gives each its colour.
struct Legend<'a> {
    names: Vec<&'a str>,
}

impl<'a> Legend<'a> {
    fn new(before: &'a Ring, after: &'a Ring) -> Self {
        let members = before
            .roster()
            .identities()
            .chain(after.roster().identities());
        let mut names: Vec<_> = members.map(|member| member.name.as_str()).collect();
        names.sort_by_key(|name| ordinal(name));
        names.dedup();
        Self { names }
    }

    fn colour(&self, name: &str) -> String {
        let index = self.names.iter().position(|other| *other == name);
        let index = index.unwrap_or(0);
        match COLOURS.get(index) {
            Some(&colour) => colour.into(),
            // Steps of the golden angle keep neighbouring hues apart.
            None => format!("hsl({}, 55%, 55%)", index * 137 % 360),
        }
    }

    fn draw(&self) -> String {
        let mut svg = String::new();
        for (index, name) in self.names.iter().enumerate() {
            let x = 40 + index % LEGEND_COLUMNS * 180;
            let y = 424 + index / LEGEND_COLUMNS * 24;
            svg += &format!(
                "<rect x=\"{x}\" y=\"{}\" width=\"14\" height=\"14\" fill=\"{}\"/>\n",
                y - 12,
                self.colour(name)
            );
            svg += &text(x + 20, y, "start", 14, name);
        }
        svg
    }
}

fn draw_ring(ring: &Ring, centre_x: usize, title: &str, legend: &Legend) -> String {
    let colours: Vec<_> = owners(ring)
        .iter()
        .map(|owner| Some(legend.colour(owner)))
        .collect();
    let count = format!("{} members", ring.roster().members.len());

    let mut svg = circle(centre_x, 130.0, 40, &colours);
    svg += &text(centre_x, 192, "middle", 15, title);
    svg += &text(centre_x, 218, "middle", 20, &count);
    svg
}

/// Marks, around the second ring, the points whose owner changes.
fn draw_moves(before: &Ring, after: &Ring, moved: f64) -> String {
    let mut colours = Vec::new();
    for (old, new) in owners(before).into_iter().zip(owners(after)) {
        colours.push((old != new).then(|| "#222".into()));
    }
    let caption = format!("black: the {:.1}% of keys that move", moved * 100.0);

    let mut svg = circle(AFTER_X, 159.0, 6, &colours);
    svg += &text(AFTER_X, 390, "middle", 14, &caption);
    svg
}

/// Draws both rings side by side. `moved` is the part of all keys that changes its owner.
pub fn draw(before: &Ring, after: &Ring, moved: f64) -> String {
    let legend = Legend::new(before, after);
    let height = 420 + 24 * legend.names.len().div_ceil(LEGEND_COLUMNS);

    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         viewBox=\"0 0 {WIDTH} {height}\" font-family=\"sans-serif\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n"
    );
    svg += &draw_ring(before, BEFORE_X, "before", &legend);
    svg += &draw_ring(after, AFTER_X, "after", &legend);
    svg += &draw_moves(before, after, moved);
    svg += &legend.draw();
    svg + "</svg>\n"
}
