//! The hashes of twemproxy, libmemcached and Java, where those depart from what a crate computes.
//!
//! The first two read a key as C's `char`, which is signed on x86. That is followed here.

/// A byte as C widens a signed `char`.
fn signed(byte: u8) -> u32 {
    byte as i8 as u32
}

/// Up to four bytes as a little-endian number.
fn word(bytes: &[u8]) -> u32 {
    let mut word = 0;
    for &byte in bytes.iter().take(4).rev() {
        word = word << 8 | u32::from(byte);
    }
    word
}

/// The constants of a Fowler-Noll-Vo hash.
pub struct Fnv {
    basis: u32,
    prime: u32,
}

impl Fnv {
    pub const OF_32: Self = Self {
        basis: 0x811c_9dc5,
        prime: 0x0100_0193,
    };
    /// The low half of the 64-bit hash depends only on the low halves of its constants.
    pub const LOW_HALF_OF_64: Self = Self {
        basis: 0x8422_2325,
        prime: 0x1b3,
    };

    /// FNV-1.
    pub fn multiply_first(&self, bytes: &[u8]) -> u32 {
        let step = |hash: u32, &byte| hash.wrapping_mul(self.prime) ^ signed(byte);
        bytes.iter().fold(self.basis, step)
    }

    /// FNV-1a.
    pub fn xor_first(&self, bytes: &[u8]) -> u32 {
        let step = |hash: u32, &byte| (hash ^ signed(byte)).wrapping_mul(self.prime);
        bytes.iter().fold(self.basis, step)
    }
}

/// Bob Jenkins's one-at-a-time hash.
pub fn one_at_a_time(bytes: &[u8]) -> u32 {
    let mut hash = 0_u32;
    for &byte in bytes {
        hash = hash.wrapping_add(signed(byte));
        hash = hash.wrapping_add(hash << 10);
        hash ^= hash >> 6;
    }
    hash = hash.wrapping_add(hash << 3);
    hash ^= hash >> 11;
    hash.wrapping_add(hash << 15)
}

/// CRC-16/XMODEM in the low half. twemproxy keeps what is shifted out of that in the high half.
pub fn crc16(bytes: &[u8]) -> u32 {
    let mut crc = 0_u32;
    for &byte in bytes {
        let mut remainder = u16::from((crc >> 8) as u8 ^ byte) << 8;
        for _ in 0..8 {
            let polynomial = if remainder & 0x8000 == 0 { 0 } else { 0x1021 };
            remainder = (remainder << 1) ^ polynomial;
        }
        crc = (crc << 8) ^ u32::from(remainder);
    }
    crc
}

/// Paul Hsieh's SuperFastHash, but starting from zero and not from the length.
pub fn hsieh(bytes: &[u8]) -> u32 {
    let mut hash = 0_u32;
    let (blocks, rest) = bytes.as_chunks::<4>();
    for block in blocks {
        hash = hash.wrapping_add(word(&block[..2]));
        hash ^= (hash << 16) ^ (word(&block[2..]) << 11);
        hash = hash.wrapping_add(hash >> 11);
    }

    match *rest {
        [_, _, third] => {
            hash = hash.wrapping_add(word(&rest[..2]));
            hash ^= (hash << 16) ^ (signed(third) << 18);
            hash = hash.wrapping_add(hash >> 11);
        }
        [_, _] => {
            hash = hash.wrapping_add(word(rest));
            hash ^= hash << 11;
            hash = hash.wrapping_add(hash >> 17);
        }
        [_] => {
            hash = hash.wrapping_add(word(rest));
            hash ^= hash << 10;
            hash = hash.wrapping_add(hash >> 1);
        }
        _ => {}
    }

    for (left, right) in [(3, 5), (4, 17), (25, 6)] {
        hash ^= hash << left;
        hash = hash.wrapping_add(hash >> right);
    }
    hash
}

/// Bob Jenkins's lookup3, with the seed 13.
pub fn lookup3(bytes: &[u8]) -> u32 {
    let start = (bytes.len() as u32).wrapping_add(0xdead_beef + 13);
    let mut state = [start; 3];
    if bytes.is_empty() {
        return start;
    }

    for (number, block) in bytes.chunks(12).enumerate() {
        // The state is mixed between blocks. The steps take its three words in turn.
        if number > 0 {
            for (step, bits) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
                let [this, next, previous] = [0, 1, 2].map(|offset| (step + offset) % 3);
                state[this] = state[this].wrapping_sub(state[previous]);
                state[this] ^= state[previous].rotate_left(bits);
                state[previous] = state[previous].wrapping_add(state[next]);
            }
        }
        for (sum, part) in state.iter_mut().zip(block.chunks(4)) {
            *sum = sum.wrapping_add(word(part));
        }
    }

    for (step, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let this = (step + 2) % 3;
        let previous = state[(step + 1) % 3];
        state[this] = (state[this] ^ previous).wrapping_sub(previous.rotate_left(bits));
    }
    state[2]
}

/// The `hashCode` of the Java string that has these bytes in UTF-8.
pub fn java(bytes: &[u8]) -> u32 {
    let mut hash = 0_u32;
    for unit in String::from_utf8_lossy(bytes).encode_utf16() {
        hash = hash.wrapping_mul(31).wrapping_add(unit.into());
    }
    hash
}
