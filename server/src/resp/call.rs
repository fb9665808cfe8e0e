//! What a command's handler is given.

use smallvec::SmallVec;
use wane_engine::{Key, PREFETCH_CHUNK, Scope, Session, Version};

use super::Service;
use super::args::Args;
use super::client::Client;
use super::command::Command;
use super::failure::Failure;
use super::replies::Replies;

/// About how many keys or fields a command visits before other connections get a turn.
pub const STEP_ITEMS: usize = 4096;

/// One command being run.
pub struct Call<'a, 'k> {
    pub service: &'a Service,
    pub client: &'a mut Client,
    pub session: &'a mut Session<'k>,
    pub out: &'a mut Replies,
    pub command: &'static Command,
    pub args: Args<'a>,
    /// The command's first key, hashed once for both prefetching and the operation.
    pub key: Key<'a>,
}

/// How far a long command has come. A handler that leaves one in [`Client::progress`] is called
/// again with the same arguments, after other connections have had a turn.
#[derive(Clone, Copy)]
pub struct Progress {
    /// Where the reply starts.
    pub mark: usize,
    pub cursor: u64,
    pub items: usize,
    /// That of the hash being read.
    pub version: Version,
}

impl<'a> Call<'a, '_> {
    /// Where this command stopped, or its start.
    pub fn resume(&mut self) -> Progress {
        self.client.progress.take().unwrap_or(Progress {
            mark: self.out.mark(),
            cursor: 0,
            items: 0,
            version: Version::NONE,
        })
    }

    /// Runs `body` with all of the command's keys locked. A failure undoes what it wrote.
    pub fn atomically<R>(
        &mut self,
        body: impl FnOnce(&mut Session, &mut Replies, &[Key<'a>]) -> Result<R, Failure>,
    ) -> Result<R, Failure> {
        let others = self.command.keys(self.args).skip(1);
        let others = others.map(|key| self.session.key(key));
        let keys: SmallVec<[Key; 16]> = std::iter::once(self.key).chain(others).collect();
        if keys.len() > 1 {
            self.session
                .prefetch(&keys[..keys.len().min(PREFETCH_CHUNK)]);
        }
        let incoming = self.command.incoming_bytes(self.args);
        self.session
            .atomically(Scope::Keys(&keys), incoming, |session| {
                body(session, self.out, &keys)
            })
    }
}
