//! `Txn`: conditions, then one list of operations or the other, all or nothing.

use wane_engine::{Error, Key, Scope, Session, Version, feed::Offsets};
use wane_proto::{
    Reason, slots,
    v1::{Condition, Failure, condition::Kind},
};

use super::{
    Halt, Operation, Outcomes, execute,
    parse::{Request, check_count},
};
use crate::{
    access::Role,
    grpc::{
        caller::Caller,
        failure::{decode, missing},
        responder::Reply,
        wire::{Fields, PutFields},
    },
};

/// The fields of `TxnResponse`.
const SUCCEEDED: u32 = 1;
const OUTCOMES: u32 = 2;

#[derive(Default)]
struct Txn<'a> {
    conditions: Vec<(bytes::Bytes, Kind)>,
    then: Vec<Operation<'a>>,
    otherwise: Vec<Operation<'a>>,
}

struct Committed {
    succeeded: bool,
    written: Option<Offsets>,
}

pub async fn transact(caller: &Caller, message: &[u8]) -> Result<Reply, Failure> {
    let txn = Txn::parse(message)?;
    let writes = txn.operations().any(Operation::writes);
    if writes {
        caller.check(Role::Write)?;
    }
    let most = txn.then.len().max(txn.otherwise.len());
    let mut outcomes = Outcomes::new(caller, OUTCOMES, most).await?;
    let Committed { succeeded, written } = loop {
        let writable = if writes {
            caller.writable().await
        } else {
            Ok(())
        };
        match txn.attempt(caller, &writable, &mut outcomes) {
            Ok(committed) => break committed,
            Err(Halt::Failed(failure)) => return Err(*failure),
            Err(Halt::NeedsRoom(bytes)) => {
                outcomes.clear();
                outcomes.wait_for_room(bytes).await?;
            }
        }
    };
    let ran = if succeeded { &txn.then } else { &txn.otherwise };
    for operation in ran {
        caller.link.tally().operation(operation.number());
    }
    if ran.iter().any(Operation::writes) {
        caller.node().settle(written).await?;
    }
    let mut reply = outcomes.into_reply();
    reply.bytes.put_varint(SUCCEEDED, succeeded.into());
    Ok(reply)
}

/// The slot of a transaction in a cluster, and whether it may write.
pub fn survey_txn(message: &[u8]) -> Result<(u16, bool), Failure> {
    let txn = Txn::parse(message)?;
    Ok((txn.slot()?, txn.operations().any(Operation::writes)))
}

impl<'a> Txn<'a> {
    /// Refuses an operation that is not well-formed, in whichever list it is.
    fn parse(message: &'a [u8]) -> Result<Self, Failure> {
        let (mut fields, mut txn) = (Fields(message), Self::default());
        while let Some((number, value)) = fields.read()? {
            match number {
                1 => {
                    let Condition { key, kind } = decode(value.bytes()?)?;
                    let kind = kind.ok_or_else(|| missing("conditions.kind"))?;
                    txn.conditions.push((key, kind));
                }
                2 => txn.then.push(Operation::from_message(value.bytes()?)),
                3 => txn.otherwise.push(Operation::from_message(value.bytes()?)),
                _ => {}
            }
            check_count(txn.conditions.len())?;
            check_count(txn.then.len() + txn.otherwise.len())?;
        }
        for operation in txn.operations() {
            if let Request::Invalid(defect) = operation.request {
                return Err(defect.failure());
            }
        }
        Ok(txn)
    }

    fn operations(&self) -> impl Iterator<Item = &Operation<'a>> {
        self.then.iter().chain(&self.otherwise)
    }

    fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let tested = self.conditions.iter().map(|(key, _)| &key[..]);
        tested.chain(self.operations().map(|operation| operation.key))
    }

    fn slot(&self) -> Result<u16, Failure> {
        let mut slots = self.keys().map(slots::of);
        let first = slots.next().unwrap_or_default();
        slots
            .find(|&slot| slot != first)
            .map_or(Ok(first), |other| {
                Err(Reason::CrossSlot.failure(format!(
                "in a cluster a transaction must stay within one slot, but this one has keys in \
                 {first} and {other}; give them the same {{hash tag}}"
            )))
            })
    }

    fn attempt(
        &self,
        caller: &Caller,
        writable: &Result<(), Failure>,
        outcomes: &mut Outcomes,
    ) -> Result<Committed, Halt> {
        let _pass = match &caller.node().cluster {
            Some(cluster) => Some(cluster.admit(self.slot()?)?),
            None => None,
        };
        let mut session = caller.node().keyspace.session();
        let keys: Vec<_> = self.keys().map(|key| session.key(key)).collect();
        let (tested_keys, rest) = keys.split_at(self.conditions.len());
        let (then_keys, otherwise_keys) = rest.split_at(self.then.len());
        let incoming = incoming_bytes(&self.then).max(incoming_bytes(&self.otherwise));

        let succeeded = session.atomically(Scope::Keys(&keys), incoming, |session| {
            let mut succeeded = true;
            for ((_, kind), &key) in self.conditions.iter().zip(tested_keys) {
                succeeded &= is_met(session, key, kind)?;
            }
            let (list, operations, keys) = match succeeded {
                true => ("then_operations", &self.then, then_keys),
                false => ("else_operations", &self.otherwise, otherwise_keys),
            };
            for (index, (operation, &key)) in operations.iter().zip(keys).enumerate() {
                execute(session, operation, key, writable, outcomes).map_err(|mut halt| {
                    if let Halt::Failed(failure) = &mut halt {
                        failure.message = format!("{list}[{index}]: {}", failure.message);
                    }
                    halt
                })?;
            }
            Ok::<_, Halt>(succeeded)
        })?;
        let written = session.written().copied();
        Ok(Committed { succeeded, written })
    }
}

fn incoming_bytes(operations: &[Operation<'_>]) -> usize {
    let writes = operations.iter().filter(|operation| operation.writes());
    writes.map(Operation::bytes).sum()
}

fn is_met(session: &mut Session<'_>, key: Key<'_>, condition: &Kind) -> Result<bool, Error> {
    match condition {
        Kind::Exists(exists) => Ok(session.inspect(key)?.is_some() == *exists),
        Kind::Version(version) => {
            let actual = session
                .inspect(key)?
                .map_or(Version::NONE, |info| info.version);
            Ok(actual.get() == *version)
        }
        Kind::Value(value) => {
            match session.get(key, |item| item.is_some_and(|item| item.value == value)) {
                Err(Error::WrongType) => Ok(false),
                met => met,
            }
        }
    }
}
