//! Decimal 64-bit counters, in strings and in fields.

use crate::{Deadline, Error, Key, Lifetime, Session};

/// A counter after an increment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counter {
    /// Its value.
    pub value: i64,
    /// The deadline of its key or field.
    pub deadline: Option<Deadline>,
}

impl Session<'_> {
    /// Adds to the counter in a string. A missing one counts as 0, and gets the lifetime `initial`.
    pub fn increment(&mut self, key: Key, delta: i64, initial: Lifetime) -> Result<Counter, Error> {
        let (value, deadline) = self.update(key, initial, |old, new| add(old, delta, new))?;
        Ok(Counter { value, deadline })
    }

    /// The same for a field.
    pub fn hash_increment(
        &mut self,
        key: Key,
        name: &[u8],
        delta: i64,
        initial: Lifetime,
    ) -> Result<Counter, Error> {
        let (value, deadline) =
            self.hash_update(key, name, initial, |old, new| add(old, delta, new))?;
        Ok(Counter { value, deadline })
    }
}

fn add(old: Option<&[u8]>, delta: i64, new: &mut Vec<u8>) -> Result<i64, Error> {
    let old = old
        .map_or(Some(0), parse_integer)
        .ok_or(Error::NotAnInteger)?;
    let sum = old.checked_add(delta).ok_or(Error::CounterOverflow)?;
    new.extend_from_slice(itoa::Buffer::new().format(sum).as_bytes());
    Ok(sum)
}

/// Parses an integer in its one shortest spelling, as Redis does: no `+`, space or leading zero.
#[inline]
pub fn parse_integer(bytes: &[u8]) -> Option<i64> {
    let (negative, digits) = match bytes {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits, [b'1'..=b'9', ..]) || digits.len() > 19 {
        return None;
    }
    let magnitude = digits.iter().try_fold(0u64, |sum, digit| {
        digit
            .is_ascii_digit()
            .then(|| sum * 10 + u64::from(digit - b'0'))
    })?;
    match negative {
        true => 0i64.checked_sub_unsigned(magnitude),
        false => magnitude.try_into().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_shortest_spelling_is_an_integer() {
        for number in [0, 7, -7, 10, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(number.to_string().as_bytes()), Some(number));
        }
        let too_large = [
            "9223372036854775808",
            "-9223372036854775809",
            "99999999999999999999",
        ];
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "1e3"]
            .iter()
            .chain(&too_large)
        {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
    }
}
