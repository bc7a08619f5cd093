//! The writes to one key, in order, and which of them a read may return.

use std::time::Duration;

use tokio::time::Instant;

use crate::client::content;

/// How far one proxy may lag behind a write through another.
const LAG: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct History {
    key: String,
    /// Begins with a delete, which stands for the key never having been written.
    writes: Vec<Write>,
}

#[derive(Debug)]
struct Write {
    delete: bool,
    /// By which proxy, and when.
    acknowledged: Option<(usize, Instant)>,
}

impl History {
    pub fn new(key: String) -> Self {
        Self {
            key,
            writes: vec![Write {
                delete: true,
                acknowledged: None,
            }],
        }
    }

    /// Returns the key, and the bytes to upload unless it is a delete.
    pub fn begin_write(&mut self, delete: bool) -> (String, Option<Vec<u8>>) {
        self.writes.push(Write {
            delete,
            acknowledged: None,
        });
        self.outcome()
    }

    pub fn acknowledge(&mut self, proxy: usize, now: Instant) {
        self.writes
            .last_mut()
            .expect("a write was begun")
            .acknowledged = Some((proxy, now));
    }

    /// Returns the key, and the number of the oldest write that a read begun now may return.
    pub fn begin_read(&self, proxy: usize, now: Instant) -> (String, usize) {
        let binding = |write: &Write| {
            write
                .acknowledged
                .is_some_and(|(by, at)| by == proxy || now.duration_since(at) > LAG)
        };
        (
            self.key.clone(),
            self.writes.iter().rposition(binding).unwrap_or(0),
        )
    }

    /// Judges what a read found, where `None` is a 404.
    pub fn judge(&self, oldest: usize, found: Option<&[u8]>) -> Result<(), String> {
        let source = (0..self.writes.len()).rfind(|&number| self.body(number).as_deref() == found);
        match source {
            Some(number) if number >= oldest => Ok(()),
            None => Err("bytes that nobody wrote".to_owned()),
            Some(_) if found.is_none() => Err(format!("lost: 404 after upload {oldest}")),
            Some(number) if self.writes[oldest].delete => {
                Err(format!("revived: upload {number} after delete {oldest}"))
            }
            Some(number) => Err(format!("stale: upload {number} after upload {oldest}")),
        }
    }

    /// The key, and what the last write leaves there.
    pub fn outcome(&self) -> (String, Option<Vec<u8>>) {
        (self.key.clone(), self.body(self.writes.len() - 1))
    }

    fn body(&self, number: usize) -> Option<Vec<u8>> {
        (!self.writes[number].delete).then(|| content(&format!("{} {number}", self.key), 2048))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(history: &mut History, delete: bool, at: Instant) -> Option<Vec<u8>> {
        let (_, body) = history.begin_write(delete);
        history.acknowledge(0, at);
        body
    }

    fn verdict(history: &History, proxy: usize, at: Instant, found: Option<&[u8]>) -> String {
        history
            .judge(history.begin_read(proxy, at).1, found)
            .err()
            .unwrap_or_default()
    }

    #[test]
    fn each_kind_of_bad_read_is_caught() {
        let (mut history, now) = (History::new("k".to_owned()), Instant::now());
        let first = write(&mut history, false, now);
        let second = write(&mut history, false, now);
        assert_eq!(verdict(&history, 0, now, second.as_deref()), "");
        assert!(verdict(&history, 0, now, first.as_deref()).starts_with("stale"));
        assert!(verdict(&history, 0, now, None).starts_with("lost"));
        assert!(verdict(&history, 0, now, Some(b"junk")).contains("nobody wrote"));

        write(&mut history, true, now);
        assert!(verdict(&history, 0, now, second.as_deref()).starts_with("revived"));
    }

    #[test]
    fn another_proxy_may_lag_for_a_second_only() {
        let (mut history, now) = (History::new("k".to_owned()), Instant::now());
        write(&mut history, false, now);
        assert_eq!(verdict(&history, 1, now, None), "");
        assert!(verdict(&history, 1, now + 2 * LAG, None).starts_with("lost"));
    }
}
