//! Calls on the fields of a hash. The key's own deadline is set like any other key's.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use wane_proto::v1::hash_set_request::{FieldLifetime, KeyLifetime};
use wane_proto::v1::{self, hash_expire_request};

use crate::operation::operations;
use crate::{Client, Counter, ExpireIf, Result, Version, owned, time};

/// What a field holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FieldValue {
    /// Its bytes.
    pub value: Bytes,
    /// The field's own deadline, if it has one.
    pub expires_at: Option<SystemTime>,
}

impl FieldValue {
    pub(crate) fn from_wire(response: v1::HashGetResponse) -> Option<Self> {
        response.found.then(|| Self {
            value: response.value,
            expires_at: response.expires_at_ms.map(time::system_time),
        })
    }
}

/// A field on a [`HashPage`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Field {
    /// Its name.
    pub name: Bytes,
    /// Its bytes.
    pub value: Bytes,
    /// Its own deadline, if it has one.
    pub expires_at: Option<SystemTime>,
}

/// Some of a hash's fields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HashPage {
    /// In no order. May be empty although more pages follow.
    pub fields: Vec<Field>,
    /// The key's version.
    pub version: Version,
    /// The key's deadline, if it has one.
    pub expires_at: Option<SystemTime>,
    cursor: Bytes,
}

impl HashPage {
    /// Whether no page comes [after](HashGetAll::after) this one.
    pub fn is_last(&self) -> bool {
        self.cursor.is_empty()
    }

    pub(crate) fn from_wire(response: v1::HashGetAllResponse) -> Self {
        let fields = response.fields.into_iter().map(|field| Field {
            name: field.name,
            value: field.value,
            expires_at: field.expires_at_ms.map(time::system_time),
        });
        Self {
            fields: fields.collect(),
            version: response.version.into(),
            expires_at: response.expires_at_ms.map(time::system_time),
            cursor: response.cursor,
        }
    }
}

/// What came of writing fields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HashWritten {
    /// How many of the fields are new.
    pub added: u64,
    /// The key's version after the call.
    pub version: Version,
}

impl HashWritten {
    pub(crate) fn from_wire(response: v1::HashSetResponse) -> Self {
        Self {
            added: response.added,
            version: response.version.into(),
        }
    }
}

operations! {
    /// Made by [`Hash::set`].
    HashSet(HashSetRequest) -> HashWritten;
    /// Made by [`Hash::get`].
    HashGet(HashGetRequest) -> Option<FieldValue>;
    /// Made by [`Hash::get_many`].
    HashGetMany(HashGetManyRequest) -> Vec<Option<FieldValue>>;
    /// Made by [`Hash::page`].
    HashGetAll(HashGetAllRequest) -> HashPage;
    /// Made by [`Hash::delete`].
    HashDelete(HashDeleteRequest) -> u64;
    /// Made by [`Hash::incr`].
    HashIncrement(HashIncrementRequest) -> Counter;
    /// Made by [`Hash::length`].
    HashLength(HashLengthRequest) -> u64;
    /// Made by [`Hash::expire`] and [`Hash::expire_at`].
    HashExpire(HashExpireRequest) -> Vec<bool>;
    /// Made by [`Hash::persist`].
    HashPersist(HashPersistRequest) -> Vec<bool>;
}

/// The hash under one key, which need not exist. Made by [`Client::hash`].
#[derive(Clone, Debug)]
pub struct Hash {
    client: Client,
    key: Bytes,
}

impl Client {
    /// Names a hash, for calls on its fields.
    pub fn hash(&self, key: impl AsRef<[u8]>) -> Hash {
        Hash {
            client: self.clone(),
            key: owned(key),
        }
    }
}

impl Hash {
    /// Writes fields, given as names with values, and creates the key if need be.
    pub fn set(
        &self,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> HashSet {
        let fields = fields.into_iter().map(|(name, value)| v1::FieldValue {
            name: owned(name),
            value: owned(value),
        });
        let request = v1::HashSetRequest {
            key: self.key.clone(),
            fields: fields.collect(),
            ..Default::default()
        };
        HashSet::new(&self.client, request)
    }

    /// Reads a field. Gives `None` for a missing one.
    pub fn get(&self, field: impl AsRef<[u8]>) -> HashGet {
        let (key, field) = (self.key.clone(), owned(field));
        HashGet::new(&self.client, v1::HashGetRequest { key, field })
    }

    /// Reads several fields, in order.
    pub fn get_many(&self, fields: impl IntoIterator<Item: AsRef<[u8]>>) -> HashGetMany {
        let (key, fields) = (self.key.clone(), names(fields));
        HashGetMany::new(&self.client, v1::HashGetManyRequest { key, fields })
    }

    /// Reads every field into memory. A large hash takes several pages, so it is not a snapshot.
    pub async fn get_all(&self) -> Result<HashMap<Bytes, FieldValue>> {
        let mut all = HashMap::new();
        let mut page = self.page().await?;
        loop {
            all.extend(page.fields.drain(..).map(|field| {
                let (value, expires_at) = (field.value, field.expires_at);
                (field.name, FieldValue { value, expires_at })
            }));
            if page.is_last() {
                return Ok(all);
            }
            page = self.page().after(&page).await?;
        }
    }

    /// Reads the first page of fields. A field that is there throughout is on some page.
    pub fn page(&self) -> HashGetAll {
        let request = v1::HashGetAllRequest {
            key: self.key.clone(),
            ..Default::default()
        };
        HashGetAll::new(&self.client, request)
    }

    /// Removes fields, and counts those that were there. The key goes with its last field.
    pub fn delete(&self, fields: impl IntoIterator<Item: AsRef<[u8]>>) -> HashDelete {
        let (key, fields) = (self.key.clone(), names(fields));
        HashDelete::new(&self.client, v1::HashDeleteRequest { key, fields })
    }

    /// Adds to a decimal counter in a field. A missing field counts as 0.
    pub fn incr(&self, field: impl AsRef<[u8]>, delta: i64) -> HashIncrement {
        let request = v1::HashIncrementRequest {
            key: self.key.clone(),
            field: owned(field),
            delta,
            ..Default::default()
        };
        HashIncrement::new(&self.client, request)
    }

    /// Counts the fields.
    pub fn length(&self) -> HashLength {
        let key = self.key.clone();
        HashLength::new(&self.client, v1::HashLengthRequest { key })
    }

    /// Gives fields a deadline this long from now, and tells for each whether it did.
    pub fn expire(
        &self,
        fields: impl IntoIterator<Item: AsRef<[u8]>>,
        ttl: Duration,
    ) -> HashExpire {
        let lifetime = hash_expire_request::Lifetime::TtlMs(time::millis(ttl));
        self.expire_with(names(fields), lifetime)
    }

    /// Gives fields a deadline, and tells for each whether it did.
    pub fn expire_at(
        &self,
        fields: impl IntoIterator<Item: AsRef<[u8]>>,
        deadline: SystemTime,
    ) -> HashExpire {
        let lifetime = hash_expire_request::Lifetime::ExpiresAtMs(time::unix_millis(deadline));
        self.expire_with(names(fields), lifetime)
    }

    fn expire_with(
        &self,
        fields: Vec<Bytes>,
        lifetime: hash_expire_request::Lifetime,
    ) -> HashExpire {
        let request = v1::HashExpireRequest {
            key: self.key.clone(),
            fields,
            lifetime: Some(lifetime),
            ..Default::default()
        };
        HashExpire::new(&self.client, request)
    }

    /// Takes fields' deadlines away, and tells for each whether it did.
    pub fn persist(&self, fields: impl IntoIterator<Item: AsRef<[u8]>>) -> HashPersist {
        let (key, fields) = (self.key.clone(), names(fields));
        HashPersist::new(&self.client, v1::HashPersistRequest { key, fields })
    }
}

fn names(fields: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<Bytes> {
    fields.into_iter().map(owned).collect()
}

impl HashSet {
    /// The fields written expire this long from now.
    pub fn field_ttl(mut self, ttl: Duration) -> Self {
        self.request.field_lifetime = Some(FieldLifetime::FieldTtlMs(time::millis(ttl)));
        self
    }

    /// The fields written expire at this time.
    pub fn field_expires_at(mut self, deadline: SystemTime) -> Self {
        let deadline = time::unix_millis(deadline);
        self.request.field_lifetime = Some(FieldLifetime::FieldExpiresAtMs(deadline));
        self
    }

    /// The fields written keep the deadlines that they have.
    pub fn keep_field_ttl(mut self) -> Self {
        self.request.field_lifetime = Some(FieldLifetime::KeepFieldTtl(true));
        self
    }

    /// The whole key expires this long from now. Otherwise it keeps its deadline.
    pub fn key_ttl(mut self, ttl: Duration) -> Self {
        self.request.key_lifetime = Some(KeyLifetime::KeyTtlMs(time::millis(ttl)));
        self
    }

    /// The whole key expires at this time.
    pub fn key_expires_at(mut self, deadline: SystemTime) -> Self {
        let deadline = time::unix_millis(deadline);
        self.request.key_lifetime = Some(KeyLifetime::KeyExpiresAtMs(deadline));
        self
    }
}

impl HashGetAll {
    /// Reads the page that follows another, which must not be [the last](HashPage::is_last).
    pub fn after(mut self, page: &HashPage) -> Self {
        self.request.cursor = page.cursor.clone();
        self
    }

    /// Asks for about this many fields. The default is 1,000.
    pub fn limit(mut self, fields: u32) -> Self {
        self.request.limit = fields;
        self
    }
}

impl HashIncrement {
    /// Gives the field a TTL only if this call creates it.
    pub fn initial_ttl(mut self, ttl: Duration) -> Self {
        self.request.initial_ttl_ms = Some(time::millis(ttl));
        self
    }
}

impl HashExpire {
    /// Applies only to fields whose present deadline meets a condition.
    pub fn only_if(mut self, condition: ExpireIf) -> Self {
        self.request.set_condition(condition.into_wire());
        self
    }
}
