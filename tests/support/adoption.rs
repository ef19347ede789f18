//! `memring adopt`, and a proxy with the settings that it prints.

use tempfile::NamedTempFile;

use super::process::run;
use super::proxy::{Proxy, memring};

pub struct Adopted {
    pub config: String,
    pub proxy: Proxy,
    _file: NamedTempFile,
}

#[track_caller]
pub fn adopt(arguments: &[String]) -> Adopted {
    let config = run(memring().arg("adopt").args(arguments));
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, &config).unwrap();
    Adopted {
        proxy: Proxy::start(&["--config", file.path().to_str().unwrap()]),
        config,
        _file: file,
    }
}

/// Keys of every length up to 60 bytes, with the characters that hashes treat differently.
pub fn sample_keys(count: usize) -> Vec<String> {
    let characters: Vec<_> = "abcXYZ019:-_{}'\"\\é€😀".chars().collect();
    let mut random = fastrand::Rng::with_seed(0);
    let mut keys = Vec::new();
    for index in 0..count {
        let mut key = format!("{index}.");
        for _ in 0..random.usize(..20) {
            key.extend(random.choice(&characters));
        }
        keys.push(key);
    }
    keys
}
