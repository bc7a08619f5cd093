//! Telling the bodies in an HTTP/2 connection's output from its pings and other frames.

const HEADER_BYTES: usize = 9;
const DATA: u8 = 0;

#[derive(Debug, Default)]
pub struct FrameScanner {
    header: [u8; HEADER_BYTES],
    header_filled: usize,
    payload_left: usize,
}

impl FrameScanner {
    /// Takes the next bytes of the output. Returns whether any of them belong to a body.
    pub fn has_data(&mut self, mut bytes: &[u8]) -> bool {
        let mut found = false;
        while let Some((&byte, rest)) = bytes.split_first() {
            if self.payload_left > 0 {
                let length = self.payload_left.min(bytes.len());
                found |= self.header[3] == DATA;
                self.payload_left -= length;
                bytes = &bytes[length..];
                continue;
            }
            self.header[self.header_filled] = byte;
            self.header_filled = (self.header_filled + 1) % HEADER_BYTES;
            if self.header_filled == 0 {
                let [high, middle, low, ..] = self.header;
                self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
            }
            bytes = rest;
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_payload_of_a_data_frame_counts_however_the_output_is_split() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut output, mut is_data) = (Vec::new(), Vec::new());
        for _ in 0..500 {
            let (kind, length) = (random.u8(0..3), [0, 1, 8, 300][random.usize(..4)]);
            output.extend(&(length as u32).to_be_bytes()[1..]);
            output.extend([kind, 0, 0, 0, 0, 1]);
            is_data.resize(output.len(), false);
            output.extend((0..length).map(|_| random.u8(0..3)));
            is_data.resize(output.len(), kind == DATA);
        }
        let (mut frames, mut start) = (FrameScanner::default(), 0);
        while start < output.len() {
            let end = output.len().min(start + random.usize(..40));
            let expected = is_data[start..end].contains(&true);
            assert_eq!(frames.has_data(&output[start..end]), expected, "{start}");
            start = end;
        }
    }
}
