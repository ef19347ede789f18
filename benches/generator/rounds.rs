//! Measures several targets in turn, again and again, so that all meet the same machine.

use std::time::Duration;

use super::{ALL, Load, Sample, quantile};

#[derive(clap::Args)]
pub struct Rounds {
    /// Only the loads whose name has this in it; separate several with |
    #[arg(long, default_value = "")]
    only: String,
    #[arg(long, default_value = "41")]
    rounds: usize,
    #[arg(long, default_value = "100")]
    millis: u64,
}

impl Rounds {
    pub fn includes(&self, load: &str) -> bool {
        self.only.split('|').any(|part| load.contains(part))
    }

    /// The loads that were asked for, of the usual and the `further` ones.
    pub fn loads(&self, further: &'static [Load]) -> impl Iterator<Item = &'static Load> {
        ALL.iter()
            .chain(further)
            .filter(|load| self.includes(load.name))
    }

    /// For each target, one sample of each round.
    pub fn run<T>(
        &self,
        targets: &[T],
        mut measure: impl FnMut(&T, Duration) -> Sample,
    ) -> Vec<Vec<Sample>> {
        let mut samples = vec![Vec::new(); targets.len()];
        let mut order: Vec<_> = (0..targets.len()).collect();
        let mut random = fastrand::Rng::with_seed(1);
        // The first round only warms up.
        for round in 0..=self.rounds {
            // A figure depends on what ran before it, so no target may always follow the same one.
            random.shuffle(&mut order);
            for &index in &order {
                let sample = measure(&targets[index], Duration::from_millis(self.millis));
                if round > 0 {
                    samples[index].push(sample);
                }
            }
        }
        samples
    }
}

/// The ratio is taken within each round, so that the machine's drift cancels.
pub fn ratio_quartiles(own: &[Sample], others: &[Sample], field: fn(&Sample) -> f64) -> [f64; 3] {
    [0.25, 0.5, 0.75].map(|rank| {
        quantile(
            own.iter().zip(others).map(|(a, b)| field(a) / field(b)),
            rank,
        )
    })
}
