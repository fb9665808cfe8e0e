//! Transactions: conditions, then one list of operations or the other, all or nothing.

use wane_proto::v1::{self, condition};

use crate::connection::Effect;
use crate::routing::Target;
use crate::{BoxFuture, Client, Error, Operation, Outcome, Result, Version, owned};

/// Something that a transaction checks about a key.
#[derive(Clone, Debug)]
pub struct Condition(v1::Condition);

impl Condition {
    /// The key exists.
    pub fn exists(key: impl AsRef<[u8]>) -> Self {
        Self::new(key, condition::Kind::Exists(true))
    }

    /// The key is missing.
    pub fn missing(key: impl AsRef<[u8]>) -> Self {
        Self::new(key, condition::Kind::Exists(false))
    }

    /// The key has this version.
    pub fn version(key: impl AsRef<[u8]>, version: Version) -> Self {
        Self::new(key, condition::Kind::Version(version.into()))
    }

    /// The key holds this string.
    pub fn value(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::new(key, condition::Kind::Value(owned(value)))
    }

    fn new(key: impl AsRef<[u8]>, kind: condition::Kind) -> Self {
        Self(v1::Condition {
            key: owned(key),
            kind: Some(kind),
        })
    }
}

/// A transaction that ran.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed {
    /// Whether every condition was met.
    pub succeeded: bool,
    /// One for each operation of the list that ran, in order.
    pub outcomes: Vec<Outcome>,
}

/// Made by [`Client::txn`].
#[derive(Clone, Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Txn {
    client: Client,
    conditions: Vec<v1::Condition>,
    then: Vec<Operation>,
    otherwise: Vec<Operation>,
}

impl Client {
    /// Starts a transaction, which is atomic and isolated. If any operation fails, none applies.
    /// In a cluster, its keys must be in one slot, as keys with the same `{hash tag}` are.
    ///
    /// ```no_run
    /// # async fn demo(client: wane::Client) -> wane::Result<()> {
    /// let moved = client
    ///     .txn()
    ///     .when(wane::Condition::exists("alice"))
    ///     .then(client.incr("alice", -10))
    ///     .then(client.incr("bob", 10))
    ///     .await?
    ///     .succeeded;
    /// # Ok(())
    /// # }
    /// ```
    pub fn txn(&self) -> Txn {
        Txn {
            client: self.clone(),
            conditions: Vec::new(),
            then: Vec::new(),
            otherwise: Vec::new(),
        }
    }
}

impl Txn {
    /// Adds a condition.
    pub fn when(mut self, condition: Condition) -> Self {
        self.conditions.push(condition.0);
        self
    }

    /// Adds a call that runs if every condition is met.
    pub fn then(mut self, call: impl Into<Operation>) -> Self {
        self.then.push(call.into());
        self
    }

    /// Adds a call that runs if some condition is not met.
    pub fn otherwise(mut self, call: impl Into<Operation>) -> Self {
        self.otherwise.push(call.into());
        self
    }

    async fn commit(self) -> Result<Committed> {
        let operations = || self.then.iter().chain(&self.otherwise);
        let write = operations()
            .map(Operation::effect)
            .find(|effect| *effect == Effect::Write);
        let tested = self.conditions.iter().map(|condition| &condition.key);
        let key = operations()
            .map(|each| &each.key)
            .chain(tested)
            .next()
            .cloned();
        let wire = |list: Vec<Operation>| list.into_iter().map(Operation::into_wire).collect();
        let request = &v1::TxnRequest {
            conditions: self.conditions,
            then_operations: wire(self.then),
            else_operations: wire(self.otherwise),
        };
        let target = key.as_deref().map_or(Target::Any, Target::Key);
        let (client, effect) = (self.client, write.unwrap_or(Effect::Read));
        let response = client.call(target, effect, |server| async move {
            server.cache().txn(request.clone()).await
        });
        let response = response.await?;
        let outcomes = response
            .outcomes
            .into_iter()
            .map(|outcome| Outcome::from_wire(outcome.kind.ok_or_else(Error::mismatched_reply)?));
        Ok(Committed {
            succeeded: response.succeeded,
            outcomes: outcomes.collect::<Result<_>>()?,
        })
    }
}

impl IntoFuture for Txn {
    type Output = Result<Committed>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.commit())
    }
}
