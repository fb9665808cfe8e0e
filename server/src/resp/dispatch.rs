//! Runs a chunk of commands: prefetches their keys, decides whether each may run, and runs it.

use std::ops::Range;

use smallvec::SmallVec;
use wane_engine::feed::Offsets;
use wane_engine::{Key, PREFETCH_CHUNK};

use super::Service;
use super::args::Args;
use super::call::Call;
use super::client::Client;
use super::command::{
    self, Command, IMMEDIATE, Keys, NO_MULTI, OPEN, READ, SLOW, SUBSCRIBER, WRITE,
};
use super::failure::{Failure, Outcome};
use super::redirect;
use super::replies::{Protocol, Replies};
use super::requests::Requests;
use crate::cluster::Pass;
use crate::counters;

/// The replies of a batch are sent once they have this many bytes.
pub const BATCH_BYTES: usize = 256 << 10;

/// The commands that run between two writes to the socket.
#[derive(Default)]
pub struct Batch {
    /// Where its replies start.
    pub mark: usize,
    /// Why the node takes no writes at present.
    pub unwritable: Option<Failure>,
    /// The replies that acknowledge writes. They may not leave before `written` has settled.
    pub acknowledgements: Vec<Range<usize>>,
    pub written: Option<Offsets>,
}

/// Whether the thread should see to other connections before the next chunk.
#[derive(PartialEq, Eq)]
pub enum Pace {
    GoOn,
    Yield,
}

impl Batch {
    /// Runs the parsed commands, or those up to one that is slow or fills the batch.
    pub fn run_chunk(
        &mut self,
        service: &Service,
        client: &mut Client,
        requests: &mut Requests,
        out: &mut Replies,
    ) -> Pace {
        let mut session = service.keyspace().session();
        let tally = service.node.counters.tally(counters::Protocol::Resp);
        let keyed = |command: &Command, args: Args| command.keys != Keys::None && args.len() > 1;
        let mut keys = SmallVec::<[Key; PREFETCH_CHUNK]>::new();
        for (command, args) in requests.chunk() {
            if command.is_some_and(|command| keyed(command, args)) {
                keys.push(session.key(args.at(1)));
            }
        }
        if keys.len() > 1 {
            session.prefetch(&keys);
        }

        let (mut next_keys, no_key) = (keys.iter(), session.key(b""));
        let (mut done, mut pace) = (0, Pace::GoOn);
        for (command, args) in requests.chunk() {
            let mark = client.progress.map_or(out.mark(), |progress| progress.mark);
            out.allow(mark, service.limits.frame_bytes);
            let outcome = match command {
                None if args.is_empty() => Ok(()),
                None => Err(reject(client, None, command::unknown(args))),
                Some(command) => {
                    let key = keyed(command, args).then(|| next_keys.next()).flatten();
                    let (session, key) = (&mut session, *key.unwrap_or(&no_key));
                    self.run(&mut Call {
                        service,
                        client,
                        session,
                        out,
                        command,
                        args,
                        key,
                    })
                }
            };
            if let Err(failure) = outcome {
                client.progress = None;
                out.fail(mark, command, &failure);
                tally.error(failure.code());
            }
            if client.progress.is_some() {
                pace = Pace::Yield;
                break;
            }
            done += 1;
            if let Some(command) = command {
                tally.operation(command.kind());
                if command.is(SLOW) {
                    pace = Pace::Yield;
                    break;
                }
            }
            if client.closing || self.is_full(out) {
                break;
            }
        }
        if let Some(written) = session.written() {
            self.written.get_or_insert_default().merge(written);
        }
        drop(keys);
        requests.consume(done);
        pace
    }

    pub fn is_full(&self, out: &mut Replies) -> bool {
        out.mark() - self.mark >= BATCH_BYTES || !out.has_headroom()
    }

    #[inline]
    fn run(&mut self, call: &mut Call) -> Outcome {
        let (command, mark) = (call.command, call.out.mark());
        let writes = writes(command, call.client);
        let _pass = match self.admit(call, writes) {
            Ok(pass) => pass,
            Err(failure) => return Err(reject(call.client, Some(command), failure)),
        };
        if let Some(transaction) = &mut call.client.transaction
            && !command.is(IMMEDIATE)
        {
            transaction.queue(command, call.args, &call.service.limits)?;
            call.out.status("QUEUED");
            return Ok(());
        }
        (command.handler)(call)?;
        if writes {
            self.acknowledgements.push(mark..call.out.mark());
        }
        Ok(())
    }

    /// The checks that come before a command is run or queued, in Redis's order.
    #[inline]
    fn admit<'a>(
        &self,
        call: &mut Call<'a, '_>,
        writes: bool,
    ) -> Result<Option<Pass<'a>>, Failure> {
        let (command, client, node) = (call.command, &mut *call.client, &call.service.node);
        let name = command.name;
        if !command.accepts(call.args) {
            return Err(Failure::Arity);
        }
        if !command.is(OPEN) {
            let Some(grant) = &mut client.grant else {
                return Err(Failure::fixed("NOAUTH Authentication required."));
            };
            node.access.check(grant, command.role())?;
        }
        let mut flags = command.flags;
        if let Some(transaction) = &client.transaction {
            if command.is(NO_MULTI) {
                return Err(Failure::new(format!(
                    "ERR Command '{name}' not allowed inside a transaction"
                )));
            }
            if command.is_exec() {
                flags |= transaction.flags();
            }
        }
        if client.subscriber.is_some()
            && call.out.protocol == Protocol::Resp2
            && !command.is(SUBSCRIBER)
        {
            return Err(Failure::new(format!(
                "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT \
                 / RESET are allowed in this context"
            )));
        }
        let pass = match &node.cluster {
            Some(cluster) => redirect::admit(cluster, call)?,
            None => None,
        };
        if flags & (READ | WRITE) != 0 {
            node.readable()?;
        }
        match &self.unwritable {
            Some(failure) if writes => Err(failure.clone()),
            _ => Ok(pass),
        }
    }
}

/// Whether `command` changes data: by itself, or as the EXEC of a transaction that does.
#[inline]
pub fn writes(command: &Command, client: &Client) -> bool {
    let commits = |flags| flags & WRITE != 0 && command.is_exec();
    command.is(WRITE)
        || client
            .transaction
            .as_ref()
            .is_some_and(|open| commits(open.flags()))
}

/// A command that was refused dooms the open transaction. A refused EXEC ends it.
#[cold]
fn reject(client: &mut Client, command: Option<&Command>, failure: Failure) -> Failure {
    if command.is_some_and(Command::is_exec) {
        client.discard();
        if redirect::is_redirection(&failure) {
            return failure;
        }
        let cause = failure.text("exec");
        let cause = cause.trim_start_matches("ERR ");
        return Failure::new(format!(
            "EXECABORT Transaction discarded because of: {cause}"
        ));
    }
    if let Some(transaction) = &mut client.transaction {
        transaction.doom();
    }
    failure
}
