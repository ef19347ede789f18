//! The times of one link, printed in round trips.

use std::time::Duration;

use crate::generator::{median, quantile};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Text,
    Meta,
    Binary,
    Replicas,
    Twemproxy,
    Direct,
}

const COLUMNS: [Column; 6] = [
    Column::Text,
    Column::Meta,
    Column::Binary,
    Column::Replicas,
    Column::Twemproxy,
    Column::Direct,
];

#[derive(Default)]
pub struct Table {
    /// Each row's name, and for each column its times in seconds.
    rows: Vec<(String, [Vec<f64>; COLUMNS.len()])>,
}

impl Table {
    pub fn add(&mut self, row: &str, column: Column, time: Duration) {
        let index = self.rows.iter().position(|(name, _)| name == row);
        let (_, times) = match index {
            Some(index) => &mut self.rows[index],
            None => self.rows.push_mut((row.into(), Default::default())),
        };
        times[column as usize].push(time.as_secs_f64());
    }

    /// A round trip is the direct connection's median in the first row.
    pub fn print(&self, delay: Duration) {
        let median_of = |times: &[f64]| median(times.iter().copied());
        let round_trip = median_of(&self.rows[0].1[Column::Direct as usize]);
        println!(
            "\n### Links of {delay:?}: median and p99, in round trips of {:.2} ms\n",
            round_trip * 1e3
        );
        let names = COLUMNS.map(|column| format!("{column:?}")).join(" | ");
        println!(
            "| Load | {names} | Text to twemproxy |\n|{}",
            " --- |".repeat(8)
        );

        for (name, columns) in &self.rows {
            print!("| {name} |");
            for times in columns {
                if !times.is_empty() {
                    let p99 = quantile(times.iter().copied(), 0.99) / round_trip;
                    print!(" {:.2}, {p99:.1}", median_of(times) / round_trip);
                }
                print!(" |");
            }
            let [own, peer] = [Column::Text, Column::Twemproxy].map(|it| &columns[it as usize]);
            println!(" {:.2} |", median_of(own) / median_of(peer));
        }
    }
}
