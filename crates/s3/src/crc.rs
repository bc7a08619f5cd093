//! Joining the CRCs of two runs of bytes, by arithmetic on polynomials.
//!
//! `crc-fast` does this by squaring matrices, which is some 30 times the work. An upload can have
//! thousands of parts, and they are joined on a thread that serves other requests.

use crc_fast::CrcAlgorithm;

/// A reflected CRC whose first value and final mask are equal, as S3's three are.
#[derive(Clone, Copy)]
pub struct Crc {
    pub algorithm: CrcAlgorithm,
    bits: u32,
    /// Reflected, so the highest bit stands for x⁰.
    polynomial: u64,
}

impl Crc {
    pub const ISO: Self = Self::new(CrcAlgorithm::Crc32IsoHdlc, 32, 0xedb8_8320);
    pub const CASTAGNOLI: Self = Self::new(CrcAlgorithm::Crc32Iscsi, 32, 0x82f6_3b78);
    pub const NVME: Self = Self::new(CrcAlgorithm::Crc64Nvme, 64, 0x9a6c_9329_ac4b_c9b5);

    const fn new(algorithm: CrcAlgorithm, bits: u32, polynomial: u64) -> Self {
        Self {
            algorithm,
            bits,
            polynomial,
        }
    }

    /// Multiplies `first` by x once for each bit of the second run, and adds `second`.
    pub fn join(self, mut first: u64, second: u64, mut second_bytes: u64) -> u64 {
        let mut power = 1 << (self.bits - 1 - 8);
        while second_bytes > 0 {
            if second_bytes & 1 == 1 {
                first = self.multiply(first, power);
            }
            (power, second_bytes) = (self.multiply(power, power), second_bytes >> 1);
        }
        first ^ second
    }

    fn multiply(self, a: u64, mut b: u64) -> u64 {
        let mut product = 0;
        for bit in (0..self.bits).rev() {
            product ^= b * ((a >> bit) & 1);
            b = (b >> 1) ^ (self.polynomial * (b & 1));
        }
        product
    }
}
