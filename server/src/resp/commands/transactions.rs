//! MULTI, EXEC and WATCH.
//!
//! EXEC locks the queued commands' keys and the watched ones, so it is isolated and sees one
//! clock. As in Redis, a command that fails there does not undo the others.

use std::collections::HashMap;

use wane_engine::{Key, Observer, Scope, Session};

use crate::buffers::{Charge, overloaded};
use crate::resp::args::{Args, Span};
use crate::resp::call::Call;
use crate::resp::command::{ANY_KEY, Command};
use crate::resp::failure::{Failure, Outcome};
use crate::resp::parser::Limits;
use crate::resp::requests::Request;

const MAX_WATCHES: usize = 100_000;
/// About what watching a key costs beyond its name.
const WATCH_BYTES: usize = 192;

/// The commands queued since MULTI. Together they obey the limits of one request.
pub struct Transaction {
    requests: Vec<Request>,
    frames: Vec<u8>,
    spans: Vec<Span>,
    /// Those of all the commands.
    flags: u16,
    doomed: bool,
    charge: Charge,
}

/// The keys that a client watches.
pub struct Watches {
    observers: HashMap<Vec<u8>, Observer>,
    /// A WATCH failed, so EXEC could miss a change.
    incomplete: bool,
    charge: Charge,
}

impl Transaction {
    pub fn flags(&self) -> u16 {
        self.flags
    }

    /// Makes EXEC fail.
    pub fn doom(&mut self) {
        self.doomed = true;
    }

    pub fn queue(&mut self, command: &'static Command, args: Args, limits: &Limits) -> Outcome {
        if self.doomed {
            return Ok(());
        }
        let Limits {
            arguments,
            frame_bytes,
            ..
        } = *limits;
        if self.frames.len() + args.frame().len() > frame_bytes
            || self.spans.len() + args.len() > arguments
        {
            self.doom();
            return Err(Failure::new(format!(
                "ERR a transaction may have {arguments} arguments and {frame_bytes} bytes in all"
            )));
        }
        let cost = args.frame().len() + size_of_val(args.spans()) + size_of::<Request>();
        if !self.charge.try_resize(self.charge.bytes() + cost) {
            self.doom();
            return Err(overloaded().into());
        }
        self.requests.push(Request::new(Some(command), args));
        self.frames.extend_from_slice(args.frame());
        self.spans.extend_from_slice(args.spans());
        self.flags |= command.flags;
        Ok(())
    }

    pub fn commands(&self) -> impl Iterator<Item = (&'static Command, Args<'_>)> {
        let requests = Request::walk(&self.requests, &self.frames, &self.spans);
        requests.filter_map(|(command, args)| Some((command?, args)))
    }
}

impl Watches {
    pub fn new(charge: Charge) -> Self {
        Self {
            observers: HashMap::new(),
            incomplete: false,
            charge,
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.observers.keys().map(Vec::as_slice)
    }

    pub fn clear(&mut self) {
        self.observers = HashMap::new();
        self.incomplete = false;
        let _ = self.charge.try_resize(0);
    }

    fn add(&mut self, session: &mut Session, name: &[u8]) -> Outcome {
        if self.observers.contains_key(name) {
            return Ok(());
        }
        if self.observers.len() == MAX_WATCHES {
            return Err(Failure::new(format!(
                "ERR a connection may watch {MAX_WATCHES} keys"
            )));
        }
        if !self
            .charge
            .try_resize(self.charge.bytes() + 2 * name.len() + WATCH_BYTES)
        {
            return Err(overloaded().into());
        }
        self.observers
            .insert(name.to_vec(), session.observe(session.key(name))?);
        Ok(())
    }

    fn have_changed(&self, session: &mut Session) -> Result<bool, Failure> {
        for (name, observer) in &self.observers {
            // Looking at a key that is due expires it, which is a change.
            session.inspect(session.key(name))?;
            if observer.has_changed() {
                return Ok(true);
            }
        }
        Ok(self.incomplete)
    }
}

pub fn multi(call: &mut Call) -> Outcome {
    call.client.transaction = Some(Transaction {
        requests: Vec::new(),
        frames: Vec::new(),
        spans: Vec::new(),
        flags: 0,
        doomed: false,
        charge: call.client.account.charge(),
    });
    call.out.ok();
    Ok(())
}

pub fn discard(call: &mut Call) -> Outcome {
    if call.client.transaction.is_none() {
        return Err(Failure::fixed("ERR DISCARD without MULTI"));
    }
    call.client.discard();
    call.out.ok();
    Ok(())
}

pub fn watch(call: &mut Call) -> Outcome {
    let watches = &mut call.client.watches;
    let added = call
        .args
        .skip(1)
        .iter()
        .try_for_each(|name| watches.add(call.session, name));
    watches.incomplete |= added.is_err();
    added.map(|()| call.out.ok())
}

pub fn unwatch(call: &mut Call) -> Outcome {
    call.client.watches.clear();
    call.out.ok();
    Ok(())
}

pub fn exec(call: &mut Call) -> Outcome {
    let Call {
        service,
        client,
        session,
        out,
        ..
    } = call;
    let transaction = client
        .transaction
        .take()
        .ok_or(Failure::fixed("ERR EXEC without MULTI"))?;
    let unwatched = Watches::new(client.account.charge());
    let watches = std::mem::replace(&mut client.watches, unwatched);
    if transaction.doomed {
        return Err(Failure::fixed(
            "EXECABORT Transaction discarded because of previous errors.",
        ));
    }

    let named = transaction
        .commands()
        .flat_map(|(command, args)| command.keys(args));
    let watched = watches.keys();
    let keys: Vec<Key> = named.chain(watched).map(|name| session.key(name)).collect();
    let scope = match transaction.flags & ANY_KEY {
        0 => Scope::Keys(&keys),
        _ => Scope::Everything,
    };
    let incoming = transaction
        .commands()
        .map(|(command, args)| command.incoming_bytes(args));

    session.atomically(scope, incoming.sum(), |session| {
        if watches.have_changed(session)? {
            out.null_array();
            return Ok(());
        }
        out.array(transaction.requests.len());
        for (command, args) in transaction.commands() {
            let key = session.key(command.keys(args).next().unwrap_or_default());
            run_queued(&mut Call {
                service,
                client,
                session,
                out,
                command,
                args,
                key,
            });
        }
        Ok(())
    })
}

/// Runs a command through all its steps, since nothing else may run in between.
fn run_queued(call: &mut Call) {
    let mark = call.out.mark();
    loop {
        if let Err(failure) = (call.command.handler)(call) {
            call.out.fail(mark, Some(call.command), &failure);
        }
        if call.client.progress.is_none() {
            return;
        }
    }
}
