//! A connection to a Redis. Commands queue up, and leave together when a reply is wanted.

use std::io::{self, BufReader, Read, Write};
use std::mem;

use super::resp::{self, Reply, unexpected};

pub trait Socket: Read + Write + Send {}
impl<T: Read + Write + Send> Socket for T {}

/// The next cursor, unless the page is the last, and the page's items.
type Page = (Option<Vec<u8>>, Vec<Vec<u8>>);

pub struct Link {
    socket: BufReader<Box<dyn Socket>>,
    unsent: Vec<u8>,
}

impl Link {
    pub fn new(socket: Box<dyn Socket>) -> Self {
        Self {
            socket: BufReader::new(socket),
            unsent: Vec::new(),
        }
    }

    pub fn queue(&mut self, command: &[&[u8]]) {
        resp::encode(command, &mut self.unsent);
    }

    pub fn reply(&mut self) -> io::Result<Reply> {
        self.socket
            .get_mut()
            .write_all(&mem::take(&mut self.unsent))?;
        resp::decode(&mut self.socket)
    }

    /// A reply for which an error ends the import, unless it only says that the key has changed.
    pub fn answer(&mut self) -> io::Result<Reply> {
        match self.reply()? {
            Reply::Error(error) if error.starts_with("WRONGTYPE") => Ok(Reply::Nil),
            Reply::Error(error) if error.starts_with("NOAUTH") => Err(io::Error::other(
                "it needs a password: give it as redis://:PASSWORD@HOST, or in REDISCLI_AUTH",
            )),
            Reply::Error(error) => Err(io::Error::other(error)),
            reply => Ok(reply),
        }
    }

    pub fn call(&mut self, command: &[&[u8]]) -> io::Result<Reply> {
        self.queue(command);
        self.answer()
    }

    /// The reply to a command that older or restricted servers refuse.
    pub fn optional(&mut self, command: &[&[u8]]) -> io::Result<Option<Reply>> {
        self.queue(command);
        Ok(Some(self.reply()?).filter(|reply| !matches!(reply, Reply::Error(_))))
    }

    pub fn page(&mut self, command: &[&[u8]]) -> io::Result<Page> {
        let parts = match self.call(command)? {
            Reply::Nil => return Ok((None, Vec::new())),
            Reply::List(parts) => parts,
            _ => return Err(unexpected()),
        };
        let Ok([Reply::Text(cursor), Reply::List(items)]) = <[_; 2]>::try_from(parts) else {
            return Err(unexpected());
        };
        let items = items.into_iter().map(|item| match item {
            Reply::Text(text) => Ok(text),
            _ => Err(unexpected()),
        });
        Ok((
            (cursor != b"0").then_some(cursor),
            items.collect::<io::Result<_>>()?,
        ))
    }
}
