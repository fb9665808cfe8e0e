//! Keys and values on the command line, which need not be text.

use std::ffi::OsString;
use std::io::{self, Read};

use crate::problem::{Problem, Result};

/// Protocol Buffers carry no larger message, whatever the server's limit.
const MAX_VALUE_BYTES: u64 = 2 << 30;

/// The exact bytes of an argument.
#[derive(Clone, Debug, Default)]
pub struct Word(Vec<u8>);

impl Word {
    /// As a value: the argument itself, or standard input if it is `-`.
    pub fn or_stdin(self) -> Result<Vec<u8>> {
        if !self.means_stdin() {
            return Ok(self.0);
        }
        let mut value = Vec::new();
        match io::stdin().take(MAX_VALUE_BYTES).read_to_end(&mut value) {
            Ok(size) if (size as u64) < MAX_VALUE_BYTES => Ok(value),
            Ok(_) => Err(Problem::usage("standard input is too large for a value")),
            Err(error) => Err(Problem::Usage(format!("standard input: {error}"))),
        }
    }

    pub fn means_stdin(&self) -> bool {
        self.0 == b"-"
    }
}

impl From<OsString> for Word {
    fn from(argument: OsString) -> Self {
        Self(argument.into_encoded_bytes())
    }
}

impl AsRef<[u8]> for Word {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Applies an option to a call if its flag was given.
pub fn given<C, T>(call: C, flag: Option<T>, option: impl FnOnce(C, T) -> C) -> C {
    match flag {
        Some(value) => option(call, value),
        None => call,
    }
}
