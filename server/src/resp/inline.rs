//! Splits a typed line into words, with Redis's rules for quotes and escapes.
//!
//! A word is never longer than its spelling, so it is unescaped in place.

use super::args::Span;

/// Adds the words of `line` to `spans`. Returns `None` if a quote is open, or ends inside a word.
pub fn split(line: &mut [u8], spans: &mut Vec<Span>) -> Option<()> {
    let mut read = 0;
    while read < line.len() {
        let (start, mut end) = (read, read);
        let mut quote = None;
        loop {
            let (byte, spelled) = match (quote, &line[read..]) {
                (None, []) => break,
                (None, [byte, ..]) if byte.is_ascii_whitespace() => break,
                (None, [byte @ (b'"' | b'\''), ..]) => {
                    quote = Some(*byte);
                    read += 1;
                    continue;
                }
                (Some(_), []) => return None,
                (Some(open), [byte, rest @ ..]) if open == *byte => {
                    rest.first()
                        .is_none_or(u8::is_ascii_whitespace)
                        .then_some(())?;
                    read += 1;
                    break;
                }
                (Some(b'"'), [b'\\', escaped, rest @ ..]) => unescape(*escaped, rest),
                (Some(b'\''), [b'\\', b'\'', ..]) => (b'\'', 2),
                (_, [byte, ..]) => (*byte, 1),
            };
            line[end] = byte;
            end += 1;
            read += spelled;
        }
        if read > start {
            spans.push(Span::new(start, end));
        }
        read += 1;
    }
    Some(())
}

/// The byte that a backslash and what follows it stand for, and the length of that spelling.
fn unescape(escaped: u8, rest: &[u8]) -> (u8, usize) {
    let hex = |index: usize| char::from(*rest.get(index)?).to_digit(16);
    match (escaped, hex(0), hex(1)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, 4),
        (b'n', ..) => (b'\n', 2),
        (b'r', ..) => (b'\r', 2),
        (b't', ..) => (b'\t', 2),
        (b'b', ..) => (0x08, 2),
        (b'a', ..) => (0x07, 2),
        _ => (escaped, 2),
    }
}
