//! What the calls on a single key have in common: they share batches and fit in transactions.

use bytes::Bytes;
use wane_proto::v1::{self, operation, outcome};

use crate::connection::Effect;
use crate::{Client, Error, Result};
use crate::{Counter, Entry, FieldValue, HashPage, HashWritten, KeyStatus, Written};

/// A call on one key, as a [transaction](Client::txn) takes it.
#[derive(Clone, Debug)]
pub struct Operation {
    pub(crate) key: Bytes,
    pub(crate) kind: operation::Kind,
}

impl Operation {
    pub(crate) fn effect(&self) -> Effect {
        use operation::Kind::*;
        match &self.kind {
            Get(get) if get.renew_ttl_ms.is_none() => Effect::Read,
            Ttl(_) | HashGet(_) | HashGetMany(_) | HashGetAll(_) | HashLength(_) => Effect::Read,
            _ => Effect::Write,
        }
    }

    pub(crate) fn into_wire(self) -> v1::Operation {
        v1::Operation {
            kind: Some(self.kind),
        }
    }
}

/// What a call in a transaction gave: the same as awaiting the call of that name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Outcome {
    Get(Option<Entry>),
    Set(Written),
    Delete(bool),
    Expire(bool),
    Persist(bool),
    Ttl(Option<KeyStatus>),
    Increment(Counter),
    HashSet(HashWritten),
    HashGet(Option<FieldValue>),
    HashGetMany(Vec<Option<FieldValue>>),
    HashGetAll(HashPage),
    HashDelete(u64),
    HashIncrement(Counter),
    HashLength(u64),
    HashExpire(Vec<bool>),
    HashPersist(Vec<bool>),
}

impl Outcome {
    pub(crate) fn from_wire(kind: outcome::Kind) -> Result<Self> {
        use outcome::Kind::*;
        Ok(match kind {
            Get(r) => Self::Get(
                r.found
                    .then(|| Entry::new(r.value, r.version, r.expires_at_ms)),
            ),
            Set(r) => Self::Set(Written::new(r.stored, r.version, r.previous_value)),
            Delete(r) => Self::Delete(r.deleted),
            Expire(r) => Self::Expire(r.applied),
            Persist(r) => Self::Persist(r.applied),
            Ttl(r) => Self::Ttl(KeyStatus::from_wire(r)),
            Increment(r) => Self::Increment(Counter::new(r.value, r.expires_at_ms)),
            HashSet(r) => Self::HashSet(HashWritten::from_wire(r)),
            HashGet(r) => Self::HashGet(FieldValue::from_wire(r)),
            HashGetMany(r) => {
                Self::HashGetMany(r.fields.into_iter().map(FieldValue::from_wire).collect())
            }
            HashGetAll(r) => Self::HashGetAll(HashPage::from_wire(r)),
            HashDelete(r) => Self::HashDelete(r.deleted),
            HashIncrement(r) => Self::HashIncrement(Counter::new(r.value, r.expires_at_ms)),
            HashLength(r) => Self::HashLength(r.length),
            HashExpire(r) => Self::HashExpire(r.applied),
            HashPersist(r) => Self::HashPersist(r.applied),
            Failure(failure) => return Err(Error::refusal(failure)),
        })
    }
}

impl Client {
    /// Runs an operation whose kind is known only at run time.
    pub async fn execute(&self, operation: impl Into<Operation>) -> Result<Outcome> {
        let operation = operation.into();
        let (key, effect) = (operation.key.clone(), operation.effect());
        Outcome::from_wire(self.operate(&key, operation.into_wire(), effect).await?)
    }
}

/// Declares calls, each named like its variant of the API's `Operation` and of [`Outcome`].
macro_rules! operations {
    ($($(#[$doc:meta])* $name:ident($request:ident) -> $output:ty;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug)]
        #[must_use = "a call does nothing until it is awaited or put in a transaction"]
        pub struct $name {
            client: $crate::Client,
            request: wane_proto::v1::$request,
        }

        impl $name {
            fn new(client: &$crate::Client, request: wane_proto::v1::$request) -> Self {
                Self { client: client.clone(), request }
            }

            fn into_parts(self) -> ($crate::Client, $crate::Operation) {
                let key = self.request.key.clone();
                let kind = wane_proto::v1::operation::Kind::$name(self.request);
                (self.client, $crate::Operation { key, kind })
            }
        }

        impl From<$name> for $crate::Operation {
            fn from(call: $name) -> Self {
                call.into_parts().1
            }
        }

        impl IntoFuture for $name {
            type Output = $crate::Result<$output>;
            type IntoFuture = $crate::BoxFuture<'static, Self::Output>;

            fn into_future(self) -> Self::IntoFuture {
                let (client, operation) = self.into_parts();
                Box::pin(async move {
                    match client.execute(operation).await? {
                        $crate::Outcome::$name(output) => Ok(output),
                        _ => Err($crate::Error::mismatched_reply()),
                    }
                })
            }
        }
    )*};
}
pub(crate) use operations;
