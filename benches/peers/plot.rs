//! A bar for each proxy under each load.

const LEFT: usize = 360;
const BAR: usize = 16;
const WIDEST: f64 = 360.0;

pub fn draw(loads: &[(&str, Vec<(String, f64)>)]) -> String {
    let largest = loads
        .iter()
        .flat_map(|(_, bars)| bars)
        .map(|(_, ratio)| *ratio)
        .fold(1.0, f64::max);
    let mut y = 48;
    let mut body = "<text x=\"16\" y=\"26\" font-size=\"16\">CPU of proxy, members and keepers, \
        as a ratio to twemproxy's (lower is better)</text>\n"
        .to_owned();
    for (load, bars) in loads {
        body += &format!(
            "<text x=\"16\" y=\"{}\" font-size=\"14\">{load}</text>\n",
            y + 12
        );
        for (name, ratio) in bars {
            let width = ratio / largest * WIDEST;
            let colour = if name.starts_with("memring") {
                "#0072b2"
            } else {
                "#b5b5b5"
            };
            body += &format!(
                "<text x=\"{}\" y=\"{}\" text-anchor=\"end\">{name}</text>",
                LEFT - 6,
                y + 12
            );
            body += &format!(
                "<rect x=\"{LEFT}\" y=\"{y}\" width=\"{width:.0}\" height=\"{}\" \
                 fill=\"{colour}\"/>",
                BAR - 2
            );
            body += &format!(
                "<text x=\"{:.0}\" y=\"{}\">{ratio:.2}</text>\n",
                LEFT as f64 + width + 6.0,
                y + 12
            );
            y += BAR;
        }
        y += BAR;
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"770\" height=\"{y}\" viewBox=\"0 0 \
         770 {y}\" font-family=\"sans-serif\" font-size=\"12\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n"
    )
}
