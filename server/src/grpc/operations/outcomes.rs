//! The encoded outcomes of a batch or a transaction, within the bounds on a reply.
//!
//! Room for a small outcome or a failure is set aside for every operation from the start, so an
//! operation that has changed something can always say so. Whatever may be larger asks for room
//! before it changes anything.

use prost::Message;
use wane_engine::Error;
use wane_proto::{
    Reason,
    limits::{MAX_OPERATIONS, MESSAGE_HEADROOM},
    v1::Failure,
};

use super::Operation;
use crate::{
    buffers::Charge,
    grpc::{
        caller::Caller,
        failure::{decode, from_engine},
        method::Kind,
        requests::PREFIX_BYTES,
        responder::Reply,
        wire::{Fields, Malformed, PutFields},
    },
};

/// Holds any failure, and any outcome but for its values.
const SMALL_BYTES: usize = 380;
const MAX_FAILURE_MESSAGE_BYTES: usize = 320;
/// The buffer starts with this much for each outcome.
const USUAL_BYTES: usize = 136;
/// The field of `Outcome` that holds a failure.
const FAILURE: u32 = 15;

// The largest value fits beside all the room that can be set aside.
const _: () = assert!(MAX_OPERATIONS * (SMALL_BYTES + 32) < MESSAGE_HEADROOM);

/// Why an operation has no outcome.
pub(super) enum Halt {
    Failed(Box<Failure>),
    /// It can run once the charge for the reply is this large.
    NeedsRoom(usize),
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        Self::Failed(Box::new(failure))
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        from_engine(error).into()
    }
}

pub struct Outcomes {
    bytes: Vec<u8>,
    /// The field of the response that lists them.
    field: u32,
    set_aside: usize,
    max_bytes: usize,
    charge: Charge,
}

impl Outcomes {
    pub(super) async fn for_batch(caller: &Caller, operations: usize) -> Result<Self, Failure> {
        Self::new(caller, 1, operations).await
    }

    pub(super) async fn new(
        caller: &Caller,
        field: u32,
        operations: usize,
    ) -> Result<Self, Failure> {
        let mut charge = caller.charge();
        charge
            .resize(PREFIX_BYTES + operations * SMALL_BYTES)
            .await?;
        let mut bytes = Vec::with_capacity(PREFIX_BYTES + operations * USUAL_BYTES);
        bytes.resize(PREFIX_BYTES, 0);
        Ok(Self {
            bytes,
            field,
            set_aside: operations * SMALL_BYTES,
            max_bytes: caller.node().max_message_bytes(),
            charge,
        })
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Makes sure that the next outcome may hold values of this many bytes.
    #[inline]
    pub(super) fn make_room(&mut self, value_bytes: usize) -> Result<(), Halt> {
        let needed = self.bytes.len() + self.set_aside + value_bytes;
        if needed <= self.charge.bytes() {
            return Ok(());
        }
        self.grow(needed)
    }

    fn grow(&mut self, needed: usize) -> Result<(), Halt> {
        if needed > self.max_bytes {
            return Err(Halt::from(Reason::ReplyTooLarge.failure(format!(
                "the outcome does not fit a reply of {} bytes; ask for less at once",
                self.max_bytes
            ))));
        }
        // With some to spare, a growing reply seldom comes back for more.
        let ample = (needed + self.charge.bytes() / 2).min(self.max_bytes);
        if self.charge.try_resize(ample) {
            return Ok(());
        }
        Err(Halt::NeedsRoom(ample))
    }

    pub(super) async fn wait_for_room(&mut self, bytes: usize) -> Result<(), Failure> {
        self.charge.resize(bytes).await
    }

    /// Frees what was set aside for an outcome that is final, as a write's is only once it settles.
    #[inline]
    pub(super) fn release_one(&mut self) {
        self.set_aside -= SMALL_BYTES;
    }

    /// Writes an outcome whose response is the fields that `fill` writes.
    #[inline(always)]
    pub(super) fn put_fields(&mut self, kind: Kind, about: usize, fill: impl FnOnce(&mut Vec<u8>)) {
        self.bytes.put_nested(self.field, about + 2, |outcome| {
            outcome.put_nested(kind as u32, about, fill);
        });
    }

    pub(super) fn put(&mut self, kind: Kind, response: &impl Message) {
        self.put_fields(kind, response.encoded_len(), |out| response.encode_raw(out));
    }

    /// Writes an `Outcome` that another server has encoded.
    pub(super) fn put_encoded(&mut self, outcome: &[u8]) -> Result<(), Halt> {
        self.make_room(outcome.len().saturating_sub(SMALL_BYTES / 2))?;
        self.bytes.put_bytes(self.field, outcome);
        self.release_one();
        Ok(())
    }

    #[cold]
    pub(super) fn put_failure(&mut self, mut failure: Failure) {
        let end = failure
            .message
            .floor_char_boundary(MAX_FAILURE_MESSAGE_BYTES);
        failure.message.truncate(end);
        self.bytes
            .put_nested(self.field, failure.encoded_len(), |outcome| {
                outcome.put_message(FAILURE, &failure);
            });
        self.release_one();
    }

    /// Makes `failure` the outcome of each write that had succeeded.
    #[cold]
    pub(super) fn fail_writes(&mut self, operations: &[Operation<'_>], failure: &Failure) {
        let before = std::mem::replace(&mut self.bytes, vec![0; PREFIX_BYTES]);
        let mut outcomes = Fields(&before[PREFIX_BYTES..]);
        for operation in operations {
            let Ok((_, outcome)) = nested(&mut outcomes) else {
                break;
            };
            let failed = matches!(nested(&mut Fields(outcome)), Ok((FAILURE, _)));
            if operation.writes() && !failed {
                self.put_failure(failure.clone());
            } else {
                self.bytes.put_bytes(self.field, outcome);
            }
        }
    }

    /// Forgets the outcomes of a transaction that was rolled back.
    pub(super) fn clear(&mut self) {
        self.bytes.truncate(PREFIX_BYTES);
    }

    /// The response that lists the outcomes.
    pub fn into_reply(self) -> Reply {
        let Self { bytes, charge, .. } = self;
        Reply {
            bytes,
            start: 0,
            charge,
        }
    }

    /// The one outcome, as the response or the failure of a call of its own.
    pub fn into_sole(self) -> Result<Reply, Failure> {
        let (_, outcome) = nested(&mut Fields(&self.bytes[PREFIX_BYTES..]))?;
        let (field, response) = nested(&mut Fields(outcome))?;
        if field == FAILURE {
            return Err(decode(response)?);
        }
        let start = self.bytes.len() - response.len() - PREFIX_BYTES;
        Ok(Reply {
            start,
            ..self.into_reply()
        })
    }
}

/// The failure that an encoded `Outcome` holds, if it holds one.
pub(super) fn failure_in(outcome: &[u8]) -> Option<Failure> {
    let (field, failure) = nested(&mut Fields(outcome)).ok()?;
    (field == FAILURE).then(|| decode(failure).ok())?
}

fn nested<'a>(fields: &mut Fields<'a>) -> Result<(u32, &'a [u8]), Malformed> {
    let (field, value) = fields.read()?.ok_or(Malformed)?;
    Ok((field, value.bytes()?))
}
