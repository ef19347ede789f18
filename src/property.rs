//! The settings that all property tests share.

use proptest::test_runner::{Config, RngSeed};

/// Every run tries the same inputs, unless `PROPTEST_RNG_SEED` names another seed. A failing input
/// is shrunk.
pub fn cases(cases: u32) -> Config {
    let usual = Config::default();
    let rng_seed = if usual.rng_seed == RngSeed::Random {
        RngSeed::Fixed(1)
    } else {
        usual.rng_seed
    };
    Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..usual
    }
}
