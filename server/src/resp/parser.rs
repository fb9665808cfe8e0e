//! Finds commands in a stream of bytes: arrays of bulk strings, and inline lines.
//!
//! Nothing is copied, and nothing is reserved for a length that a client only announces. A
//! command that arrives in pieces is resumed where it stopped, so the work is linear in its size.

use super::args::Span;
use super::inline;

/// The longest inline command, in bytes.
pub const MAX_INLINE_BYTES: usize = 64 << 10;

/// No valid length is longer than this, with its sign.
const MAX_LENGTH_DIGITS: usize = 20;

/// What one command may announce.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub arguments: usize,
    pub argument_bytes: usize,
    /// Under 4 GiB.
    pub frame_bytes: usize,
}

/// Why the stream cannot be read any further. The texts follow `ERR Protocol error: `.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("invalid multibulk length")]
    ArrayLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("invalid multibulk length (the limit is {0} arguments)")]
    TooManyArguments(usize),
    #[error("invalid bulk length (the limit is {0} bytes)")]
    ArgumentTooLarge(usize),
    #[error("too big request (the limit is {0} bytes)")]
    FrameTooLarge(usize),
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("invalid CRLF in request")]
    Terminator,
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    Quotes,
    #[error("this port speaks the Redis protocol, not HTTP")]
    Http,
}

/// The state of the command that has only partly arrived.
#[derive(Default)]
pub struct Parser {
    /// How far into the frame it has been read.
    read: usize,
    /// The arguments still to come, once an array's header has been read.
    missing: usize,
    seen_command: bool,
}

impl Parser {
    /// Reads on in the frame that starts `input`, adding its arguments to `spans`.
    ///
    /// Returns the frame's length once it is whole; it may have no arguments. Until then, call
    /// again with the same bytes and more. An inline command is unescaped in place.
    #[inline]
    pub fn parse(
        &mut self,
        input: &mut [u8],
        spans: &mut Vec<Span>,
        limits: &Limits,
    ) -> Result<Option<usize>, Malformed> {
        let before = spans.len();
        let whole = match input.first() {
            None => false,
            Some(b'*') => self.array(input, spans, limits)?,
            Some(_) => self.line(input, spans, limits)?,
        };
        self.seen_command |= spans.len() > before;
        Ok(whole.then(|| std::mem::take(&mut self.read)))
    }

    #[inline]
    fn array(
        &mut self,
        input: &[u8],
        spans: &mut Vec<Span>,
        limits: &Limits,
    ) -> Result<bool, Malformed> {
        if self.missing == 0 {
            let Some((count, next)) = length(input, 1, Malformed::ArrayLength)? else {
                return Ok(false);
            };
            // Redis skips an empty or null array.
            self.missing = usize::try_from(count).unwrap_or(0);
            self.read = next;
            if self.missing > limits.arguments {
                return Err(Malformed::TooManyArguments(limits.arguments));
            }
        }
        while self.missing > 0 {
            match input.get(self.read) {
                None => return Ok(false),
                Some(b'$') => {}
                Some(&other) => return Err(Malformed::NotBulk(other)),
            }
            let Some((len, start)) = length(input, self.read + 1, Malformed::BulkLength)? else {
                return Ok(false);
            };
            let len = usize::try_from(len).map_err(|_| Malformed::BulkLength)?;
            if len > limits.argument_bytes {
                return Err(Malformed::ArgumentTooLarge(limits.argument_bytes));
            }
            let end = start + len;
            if end + 2 > limits.frame_bytes {
                return Err(Malformed::FrameTooLarge(limits.frame_bytes));
            }
            match input.get(end..end + 2) {
                None => return Ok(false),
                Some(b"\r\n") => {}
                Some(_) => return Err(Malformed::Terminator),
            }
            spans.push(Span::new(start, end));
            self.read = end + 2;
            self.missing -= 1;
        }
        Ok(true)
    }

    #[cold]
    fn line(
        &mut self,
        input: &mut [u8],
        spans: &mut Vec<Span>,
        limits: &Limits,
    ) -> Result<bool, Malformed> {
        let longest = MAX_INLINE_BYTES.min(limits.frame_bytes);
        let searched = input.len().min(longest);
        let Some(found) = memchr::memchr(b'\n', &input[self.read..searched]) else {
            self.read = searched;
            return if searched == longest {
                Err(Malformed::InlineTooLong)
            } else {
                Ok(false)
            };
        };
        self.read += found + 1;
        let line = &mut input[..self.read];
        if is_http(line, !self.seen_command) {
            return Err(Malformed::Http);
        }
        let before = spans.len();
        inline::split(line, spans).ok_or(Malformed::Quotes)?;
        if spans.len() - before > limits.arguments {
            return Err(Malformed::TooManyArguments(limits.arguments));
        }
        Ok(true)
    }
}

/// Reads the decimal and the CRLF at `start`. Returns the number and where the line ends.
#[inline]
fn length(
    input: &[u8],
    start: usize,
    invalid: Malformed,
) -> Result<Option<(i64, usize)>, Malformed> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match input[start..] {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((digit(a), start + 3))),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((digit(a) * 10 + digit(b), start + 4)))
        }
        ref rest => {
            let line = &rest[..rest.len().min(MAX_LENGTH_DIGITS + 2)];
            let Some(end) = line.iter().position(|&byte| byte == b'\n') else {
                let may_go_on = line.len() < MAX_LENGTH_DIGITS + 2;
                return if may_go_on { Ok(None) } else { Err(invalid) };
            };
            let digits = line[..end].strip_suffix(b"\r");
            let number = digits.and_then(wane_engine::parse_integer).ok_or(invalid)?;
            Ok(Some((number, start + end + 1)))
        }
    }
}

/// A web page can make a browser send a request here, whose body would read as inline commands.
/// The request line must be caught too: `COPY /a HTTP/1.1` is a valid command.
fn is_http(line: &[u8], opens_connection: bool) -> bool {
    let mut words = line.trim_ascii().split(u8::is_ascii_whitespace);
    let first = words.next().unwrap_or_default();
    first.eq_ignore_ascii_case(b"post")
        || first.eq_ignore_ascii_case(b"host:")
        || opens_connection && words.next_back().is_some_and(|w| w.starts_with(b"HTTP/"))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::super::args::Args;
    use super::*;

    const LIMITS: Limits = Limits {
        arguments: 100,
        argument_bytes: 1000,
        frame_bytes: 2000,
    };

    type Commands = Vec<Vec<Vec<u8>>>;

    /// Parses `stream` as it arrives `piece` bytes at a time.
    fn parse_all(stream: &[u8], piece: usize) -> (Commands, Option<Malformed>) {
        let (mut parser, mut input, mut spans) = (Parser::default(), Vec::new(), Vec::new());
        let mut commands = Vec::new();
        for bytes in stream.chunks(piece) {
            input.extend_from_slice(bytes);
            loop {
                match parser.parse(&mut input, &mut spans, &LIMITS) {
                    Err(malformed) => return (commands, Some(malformed)),
                    Ok(None) => break,
                    Ok(Some(len)) => {
                        let args = Args::new(&input[..len], &spans);
                        commands.push(args.iter().map(<[u8]>::to_vec).collect());
                        input.drain(..len);
                        spans.clear();
                    }
                }
            }
            assert!(input.len() <= LIMITS.frame_bytes + MAX_LENGTH_DIGITS + 3);
        }
        (commands, None)
    }

    fn as_array(command: &[Vec<u8>]) -> Vec<u8> {
        let mut frame = format!("*{}\r\n", command.len()).into_bytes();
        for argument in command {
            frame.extend(format!("${}\r\n", argument.len()).bytes());
            frame.extend(argument.iter().chain(b"\r\n"));
        }
        frame
    }

    fn as_line(command: &[Vec<u8>]) -> Vec<u8> {
        let escaped =
            |word: &[u8]| -> String { word.iter().map(|b| format!("\\x{b:02x}")).collect() };
        let words = command.iter().map(|word| format!("\"{}\" ", escaped(word)));
        (words.collect::<String>() + "\r\n").into_bytes()
    }

    /// Streams made of the protocol's own pieces, which reach further than random bytes do.
    fn near_misses() -> impl Strategy<Value = Vec<u8>> {
        let pieces = "*|$|\r\n|\r|\n|0|1|2|-1|999|99999999999999999999|a| |\"|'|\\|\\x4|*1\r\n|\
                      *2\r\n|$1\r\na\r\n|$0\r\n\r\n|HTTP/";
        let known = select(pieces.split('|').collect::<Vec<_>>()).prop_map(|piece| piece.into());
        let piece = prop_oneof![9 => known, 1 => vec(any::<u8>(), 1..3)];
        vec(piece, 0..40).prop_map(|pieces: Vec<Vec<u8>>| pieces.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 1000,
            rng_seed: RngSeed::Fixed(4),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn commands_survive_any_split(
            sent in vec((any::<bool>(), vec(vec(any::<u8>(), 0..110), 0..4)), 0..4),
            piece in 1..200usize,
        ) {
            let encode = |(inline, command): &(bool, Vec<Vec<u8>>)| {
                if *inline { as_line(command) } else { as_array(command) }
            };
            let stream: Vec<u8> = sent.iter().flat_map(encode).collect();
            let commands = sent.into_iter().map(|(_, command)| command).collect();
            prop_assert_eq!(parse_all(&stream, piece), (commands, None));
        }

        #[test]
        fn any_bytes_read_the_same_however_they_are_split(
            stream in near_misses(),
            piece in 1..8usize,
        ) {
            prop_assert_eq!(parse_all(&stream, piece), parse_all(&stream, usize::MAX));
        }
    }

    #[test]
    fn malformed_frames_are_refused_before_their_data_arrives() {
        let long_frame = format!("*2\r\n$1000\r\n{}\r\n$1000\r\n", "x".repeat(1000));
        for (stream, expected) in [
            ("*x\r\n", Malformed::ArrayLength),
            ("*1\n", Malformed::ArrayLength),
            ("*01\r\n", Malformed::ArrayLength),
            (&format!("*{}", "1".repeat(30)), Malformed::ArrayLength),
            ("*101\r\n", Malformed::TooManyArguments(100)),
            ("*1\r\n:1\r\n", Malformed::NotBulk(b':')),
            ("*1\r\n$-1\r\n", Malformed::BulkLength),
            ("*1\r\n$1001\r\n", Malformed::ArgumentTooLarge(1000)),
            (&long_frame, Malformed::FrameTooLarge(2000)),
            ("*1\r\n$1\r\nabc", Malformed::Terminator),
            (&"x".repeat(2000), Malformed::InlineTooLong),
            ("get \"a\r\n", Malformed::Quotes),
            ("get 'a'b\r\n", Malformed::Quotes),
            ("COPY /a HTTP/1.0\r\n", Malformed::Http),
            ("host: example\r\n", Malformed::Http),
        ] {
            let parsed = parse_all(stream.as_bytes(), 7);
            assert_eq!(parsed, (vec![], Some(expected)), "{stream}");
        }
    }

    #[test]
    fn inline_words_are_unquoted_as_in_redis() {
        let (commands, _) = parse_all(b" set\t\"a\\n\\x41\\xZ\\\"\" 'b\\'\\n' c\"d e\" ''\n", 3);
        let words: [&[u8]; 5] = [b"set", b"a\nAxZ\"", b"b'\\n", b"cd e", b""];
        assert_eq!(commands, [words]);
    }
}
