//! Measures several targets in turn, again and again, so that all meet the same machine.

use std::time::Duration;

use super::{ALL, Load, Sample, quantile};

#[derive(clap::Args)]
pub struct Rounds {
    /// Only the loads whose name has this in it; separate several with |
    #[arg(long, default_value = "")]
    only: String,
    /// The rounds in each pass
    #[arg(long = "rounds", default_value = "8")]
    pub count: usize,
    #[arg(long, default_value = "50")]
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

    /// For each target, one sample of each of `count` rounds.
    pub fn run<T>(
        &self,
        count: usize,
        targets: &[T],
        mut measure: impl FnMut(&T, Duration) -> Sample,
    ) -> Vec<Vec<Sample>> {
        let mut samples = vec![Vec::new(); targets.len()];
        let mut order: Vec<_> = (0..targets.len()).collect();
        let mut random = fastrand::Rng::new();
        // The first round only warms up.
        for round in 0..=count {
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

/// The mean of the rounds' ratios, without the tenth at either end. The machine has a few states
/// with a ratio each. A median would jump from one to another as their shares change.
pub fn mean_ratio(own: &[Sample], others: &[Sample], field: fn(&Sample) -> f64) -> f64 {
    let mut ratios = Vec::new();
    for (own, other) in own.iter().zip(others) {
        ratios.push(field(own) / field(other));
    }
    ratios.sort_by(f64::total_cmp);
    let tenth = ratios.len() / 10;
    let kept = &ratios[tenth..ratios.len() - tenth];
    kept.iter().sum::<f64>() / kept.len() as f64
}
