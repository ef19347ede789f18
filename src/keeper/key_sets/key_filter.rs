//! A set of keys in bounded memory, which may mistake a key for one that it has.

use fastbloom::BloomFilter;

const BITS_PER_KEY: u64 = 32;
const MAX_BITS: u64 = 16 << 20;
const MAX_HASHES: u64 = 8;

/// An empty filter that is sized for `count` keys.
pub fn for_keys(count: u64) -> BloomFilter {
    let bits = count.saturating_mul(BITS_PER_KEY).clamp(64, MAX_BITS);
    // The best number of hashes is about 0.7 times the bits per key. More would fill a crowded
    // filter.
    let hashes = (bits * 7 / 10 / count.max(1)).clamp(1, MAX_HASHES);
    BloomFilter::with_num_bits(bits as usize).hashes(hashes as u32)
}
