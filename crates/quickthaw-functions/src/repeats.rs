//! Finds random values that a function has drawn before its snapshot, in what its clones put out.
//!
//! Such a value looks random, changes from call to call, and yet is the same in two clones. Part of
//! it may differ, such as the time at the start of an id, so short pieces of it are compared.

use std::collections::HashSet;

const PIECE_BYTES: usize = 12;

/// Of a long value, only this much at each end is looked at.
const END_BYTES: usize = 64;

/// The pieces of all values in some output that look random.
#[derive(Debug, Default)]
pub struct Pieces(HashSet<Vec<u8>>);

impl Pieces {
    pub fn of(output: &[u8]) -> Self {
        // So that a list of numbers, such as a key's bytes, is one value.
        let text = String::from_utf8_lossy(output).replace(", ", ",");
        let is_separator = |c: char| !c.is_ascii_alphanumeric() && !"-_+/.,".contains(c);
        let values = text.split(is_separator).map(|value| value.trim_matches(',').as_bytes());
        let mut pieces = HashSet::new();
        for value in values.filter(|value| looks_random(value)) {
            let length = value.len().min(END_BYTES);
            for end in [&value[..length], &value[value.len() - length..]] {
                pieces.extend(end.windows(PIECE_BYTES.min(length)).map(<[u8]>::to_vec));
            }
        }
        Self(pieces)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn keep_those_in(&mut self, other: &Self) {
        self.0.retain(|piece| other.0.contains(piece));
    }

    pub fn drop_those_in(&mut self, other: &Self) {
        self.0.retain(|piece| !other.0.contains(piece));
    }
}

/// Whether two clones would hardly give this value by chance: it has many digits, or many changes
/// between digits and the two cases, or it is a long run of many different letters.
fn looks_random(value: &[u8]) -> bool {
    let kind = |byte: &u8| (byte.is_ascii_digit(), byte.is_ascii_uppercase());
    let symbols: Vec<_> = value.iter().copied().filter(u8::is_ascii_alphanumeric).collect();
    let digits = symbols.iter().filter(|byte| byte.is_ascii_digit()).count();
    let changes = symbols.windows(2).filter(|pair| kind(&pair[0]) != kind(&pair[1])).count();
    let distinct = || symbols.iter().collect::<HashSet<_>>().len();
    symbols.len() >= 6 && (digits >= 6 || changes >= 3 || symbols.len() >= 12 && distinct() >= 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of one clone's first and second answer, and then another clone's first.
    fn repeats([first, second, other]: [&str; 3]) -> bool {
        let mut pieces = Pieces::of(first.as_bytes());
        pieces.drop_those_in(&Pieces::of(second.as_bytes()));
        pieces.keep_those_in(&Pieces::of(other.as_bytes()));
        !pieces.is_empty()
    }

    #[test]
    fn values_from_a_shared_pool_are_found_in_any_notation() {
        for (first, second) in [
            ("V1StGXR8_Z5jdHi6B-myT", "Uakgb_J5m9g-0JDMbcJqL"),
            ("0.8444218515250481", "0.7579544029403025"),
            ("3626764237", "1654615998"),
            ("492817", "730164"),
            ("[12, 200, 7, 33]", "[90, 1, 254, 18]"),
            ("qhzmxwkvbdpe", "lrnfyocsjtga"),
            // An id of the process, and a counter.
            ("6775a1c3f09e4d7b21000001", "6775a1c3f09e4d7b21000002"),
        ] {
            let [first, second] = [first, second].map(|it| format!(r#"{{"id": "{it}", "n": 1}}"#));
            assert!(repeats([&first, &second, &first]), "{first}");
        }
    }

    #[test]
    fn a_time_within_the_value_does_not_hide_it() {
        let ids =
            ["0194a1-7c3e-9f1b2a6d44e0", "0194a2-71aa-03c9e7b5d812", "0194f9-7c3e-9f1b2a6d44e0"];
        assert!(repeats(ids));
    }

    #[test]
    fn constants_counters_times_and_fresh_values_are_not() {
        for answers in [
            ["9f1b2a6d44e0 1", "9f1b2a6d44e0 2", "9f1b2a6d44e0 1"],
            ["you rolled a 4", "you rolled a 2", "you rolled a 4"],
            ["2027-01-02T10:55:51.9", "2027-01-02T10:55:52.0", "2027-01-02T10:55:52.4"],
            ["V1StGXR8_Z5jdHi6B-myT", "Uakgb_J5m9g-0JDMbcJqL", "lcp7Wq2XbN0aT-e9RkZ4s"],
            ["6775a1c3f09e4d7b21000001", "6775a1c3f09e4d7b21000002", "6775a1c358ab20c6fd000001"],
        ] {
            assert!(!repeats(answers), "{answers:?}");
        }
    }
}
