//! Ranks drawn with a weight of one over a power of their number.

pub struct Zipf {
    /// The weights, added up in order of rank.
    cumulative: Vec<f64>,
    random: fastrand::Rng,
}

impl Zipf {
    pub fn new(ranks: usize) -> Self {
        Self::with_exponent(ranks, 1.0)
    }

    pub fn with_exponent(ranks: usize, exponent: f64) -> Self {
        let mut cumulative = Vec::with_capacity(ranks);
        let mut sum = 0.0;
        for rank in 1..=ranks {
            sum += (rank as f64).powf(-exponent);
            cumulative.push(sum);
        }
        Self {
            cumulative,
            random: fastrand::Rng::with_seed(1),
        }
    }

    pub fn ranks(&self) -> usize {
        self.cumulative.len()
    }

    /// Draws a rank, counted from zero.
    pub fn draw(&mut self) -> usize {
        let point = self.random.f64() * self.cumulative[self.ranks() - 1];
        self.cumulative.partition_point(|&sum| sum < point)
    }
}
