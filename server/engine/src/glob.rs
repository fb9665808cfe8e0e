//! Redis's patterns: `*`, `?`, `[a-z]`, `[^a]`, and `\` to escape.
//!
//! Only the latest `*` is ever retried, so a match takes at most pattern × text steps.

/// A pattern. Any bytes are one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Glob(Box<[u8]>);

impl Glob {
    /// The pattern with this text.
    pub fn new(pattern: &[u8]) -> Self {
        Self(pattern.into())
    }

    /// Whether the pattern matches all of `text`.
    pub fn matches(&self, mut text: &[u8]) -> bool {
        let mut pattern = &*self.0;
        let mut retry = None;
        while let [byte, text_rest @ ..] = text {
            if let [b'*', rest @ ..] = pattern {
                if rest.is_empty() {
                    return true;
                }
                pattern = rest;
                retry = Some((rest, text));
            } else if let Some(rest) = match_byte(pattern, *byte) {
                (pattern, text) = (rest, text_rest);
            } else if let Some((after_star, [_, shorter @ ..])) = retry {
                (pattern, text) = (after_star, shorter);
                retry = Some((pattern, text));
            } else {
                return false;
            }
        }
        pattern.iter().all(|&byte| byte == b'*')
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_byte(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (matched, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = search_class(class, byte);
            (!found, rest)
        }
        [b'[', class @ ..] => search_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    matched.then_some(rest)
}

/// Whether the class holds `byte`, and what follows it. The pattern's end closes a class too.
fn search_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (*from..=*to).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, yes, no) in [
            ("user:*", "user:", "use"),
            ("*:7", "a:b:7", "a:7b"),
            ("h?llo", "hallo", "hllo"),
            ("h[ae]llo", "hello", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[z-a]", "m", "M"),
            (r"a\*", "a*", "ab"),
            (r"[\]]", "]", r"\"),
            (r"a\", r"a\", "a"),
            ("[ab", "b", "["),
            ("a**b*", "ab", "ba"),
            ("", "", "a"),
        ] {
            let glob = Glob::new(pattern.as_bytes());
            assert!(glob.matches(yes.as_bytes()), "{pattern} on {yes}");
            assert!(!glob.matches(no.as_bytes()), "{pattern} on {no}");
        }
    }

    #[test]
    fn many_stars_do_not_multiply_the_work() {
        let glob = Glob::new(&[&b"a*".repeat(200)[..], b"b"].concat());
        assert!(!glob.matches(&[b'a'; 10_000]));
    }
}
