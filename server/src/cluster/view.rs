//! The cluster's keys in etcd, as this server last heard of them.
//!
//! A view may be old, but it is always all of one revision. A change that rests on one is made
//! only if the keys that it read are still the same.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
    time::Duration,
};

use anyhow::Context;
use prost::Message;
use tokio::time::sleep;
use wane_engine::{Keyspace, Version};

use super::{
    Cluster,
    etcd::{Entry, Txn},
    stored::{self, Group, Member, Move, SlotMap},
};

pub const MAP: &str = "map";
const GROUPS: &str = "groups/";
const MEMBERS: &str = "members/";
const RETRY: Duration = Duration::from_millis(100);
/// How long a server waits to see its own write.
const ECHO_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct View {
    /// 0 until etcd has answered.
    pub revision: i64,
    pub map: Kept<SlotMap>,
    pub groups: BTreeMap<String, Kept<Group>>,
    /// The servers that are alive, by their addresses.
    pub members: BTreeMap<String, Kept<Member>>,
    /// Each run of slots by its first, with its group.
    owners: Arc<BTreeMap<u16, String>>,
}

/// The value of one key.
#[derive(Default)]
pub struct Kept<T> {
    value: Arc<T>,
    /// That of its last change.
    pub revision: i64,
    pub lease: i64,
}

#[derive(Clone, Copy)]
pub struct Primary<'a> {
    pub address: &'a str,
    pub resp_address: &'a str,
    pub term: u64,
    pub lease: i64,
}

impl View {
    /// The group of a slot. Each has one, once the cluster has formed.
    pub fn owner(&self, slot: u16) -> Option<&str> {
        let (_, group) = self.owners.range(..=slot).next_back()?;
        Some(group)
    }

    /// The groups that have slots.
    pub fn owners(&self) -> impl Iterator<Item = &str> {
        let shares = self.map.shares.iter();
        shares.filter_map(|(group, share)| (!share.slots.is_empty()).then_some(&group[..]))
    }

    /// A group that has had no election is in term 0.
    pub fn group(&self, name: &str) -> &Kept<Group> {
        static NEW: LazyLock<Kept<Group>> = LazyLock::new(Kept::default);
        self.groups.get(name).unwrap_or(&NEW)
    }

    pub fn primary(&self, group: &str) -> Option<Primary<'_>> {
        let group: &Group = self.groups.get(group)?;
        let member = self.members.get(&group.primary)?;
        (member.lease == group.lease).then_some(Primary {
            address: &group.primary,
            resp_address: &member.resp_address,
            term: group.term,
            lease: group.lease,
        })
    }

    pub fn members_of<'a>(&'a self, group: &'a str) -> impl Iterator<Item = (&'a str, &'a Member)> {
        let members = self.members.iter();
        let members = members.map(|(address, member)| (&address[..], &**member));
        members.filter(move |(_, member)| member.group == group)
    }

    /// Whether both primaries that began a move are still in office.
    pub fn can_finish(&self, attempt: &Move) -> bool {
        let term = |group| self.primary(group).map(|primary| primary.term);
        term(&attempt.from) == Some(attempt.from_term) && term(&attempt.to) == Some(attempt.to_term)
    }

    pub(super) fn put_map(&self, txn: Txn, map: &SlotMap) -> Txn {
        txn.rests_on(MAP, self.map.revision)
            .put(MAP, stored::encode(map), 0)
    }

    pub(super) fn rest_on_group(&self, txn: Txn, name: &str) -> Txn {
        txn.rests_on(format!("{GROUPS}{name}"), self.group(name).revision)
    }

    pub(super) fn put_group(&self, txn: Txn, name: &str, group: &Group) -> Txn {
        self.rest_on_group(txn, name)
            .put(format!("{GROUPS}{name}"), stored::encode(group), 0)
    }

    pub(super) fn delete_group(&self, txn: Txn, name: &str) -> Txn {
        self.rest_on_group(txn, name)
            .delete(format!("{GROUPS}{name}"))
    }

    pub(super) fn rest_on_member(&self, txn: Txn, address: &str) -> Txn {
        let revision = self.members.get(address).map_or(0, |kept| kept.revision);
        txn.rests_on(format!("{MEMBERS}{address}"), revision)
    }

    pub(super) fn put_member(&self, address: &str, member: &Member, lease: i64) -> Txn {
        self.rest_on_member(Txn::default(), address).put(
            format!("{MEMBERS}{address}"),
            stored::encode(member),
            lease,
        )
    }

    /// Takes in a key's new entry, or its deletion. Keys of other kinds are not the cluster's.
    pub(super) fn take(&mut self, key: &str, entry: Option<&Entry>) -> anyhow::Result<()> {
        let unreadable = || format!("cannot read {key:?} in etcd; is it of a newer release?");
        if key == MAP {
            let map = entry.map(|entry| Kept::decode(entry).with_context(unreadable));
            self.map = map.transpose()?.unwrap_or_default();
            let mut owners = BTreeMap::new();
            for group in self.map.shares.keys() {
                let slots = self.map.slots_of(group);
                owners.extend(slots.runs().map(|run| (*run.start(), group.clone())));
            }
            self.owners = Arc::new(owners);
        } else if let Some(name) = key.strip_prefix(GROUPS) {
            replace(&mut self.groups, name, entry).with_context(unreadable)?;
        } else if let Some(address) = key.strip_prefix(MEMBERS) {
            replace(&mut self.members, address, entry).with_context(unreadable)?;
        }
        Ok(())
    }
}

fn replace<T: Message + Default>(
    all: &mut BTreeMap<String, Kept<T>>,
    name: &str,
    entry: Option<&Entry>,
) -> Option<()> {
    match entry {
        Some(entry) => all.insert(name.to_owned(), Kept::decode(entry)?),
        None => all.remove(name),
    };
    Some(())
}

impl<T: Message + Default> Kept<T> {
    fn decode(entry: &Entry) -> Option<Self> {
        Some(Self {
            value: Arc::new(stored::decode(&entry.value)?),
            revision: entry.mod_revision,
            lease: entry.lease,
        })
    }
}

impl<T> Clone for Kept<T> {
    fn clone(&self) -> Self {
        let value = self.value.clone();
        Self { value, ..*self }
    }
}

impl<T> std::ops::Deref for Kept<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl Cluster {
    /// Commits a transaction and says whether it held. If so, the view shows it as a rule.
    pub(super) async fn commit(&self, txn: Txn) -> anyhow::Result<bool> {
        let before = self.view().revision;
        let (held, revision) = self.etcd.commit(txn).await?;
        // After a conflict, the revision may be that of a key of somebody else's.
        let (wanted, patience) = match held {
            true => (revision, ECHO_PATIENCE),
            false => (before + 1, RETRY),
        };
        self.await_view(patience, |view| view.revision >= wanted)
            .await;
        Ok(held)
    }
}

/// Keeps the cluster's view current, for good.
pub(super) async fn follow(cluster: &Cluster, keyspace: &Keyspace) {
    let mut reported = String::new();
    loop {
        if let Err(error) = follow_once(cluster, keyspace).await {
            // A primary that can't tell what it owns must not serve.
            cluster.gate.show(Arc::default());
            cluster.view.send_replace(Arc::default());
            if std::mem::replace(&mut reported, error.to_string()) != reported {
                tracing::error!("{error}");
            }
        }
        sleep(RETRY).await;
    }
}

/// Ends well when the connection does.
async fn follow_once(cluster: &Cluster, keyspace: &Keyspace) -> anyhow::Result<()> {
    let etcd = &cluster.etcd;
    let Ok((revision, entries, mut changes)) = etcd.follow().await else {
        return Ok(());
    };
    let mut view = View {
        revision,
        ..View::default()
    };
    for entry in &entries {
        view.take(etcd.key_of(entry).unwrap_or_default(), Some(entry))?;
    }
    loop {
        if view.map.version_floor != cluster.view().map.version_floor {
            keyspace.raise_version_floor(Version::new(view.map.version_floor));
        }
        let shown = Arc::new(view.clone());
        cluster.gate.show(shown.clone());
        cluster.view.send_replace(shown);
        let Some(events) = changes.next().await else {
            return Ok(());
        };
        for event in events {
            let entry = event.entry.unwrap_or_default();
            view.revision = entry.mod_revision;
            let key = etcd.key_of(&entry).unwrap_or_default();
            view.take(key, (!event.deleted).then_some(&entry))?;
        }
    }
}

#[cfg(test)]
impl View {
    /// Sets a key as etcd would.
    pub(super) fn with(mut self, key: &str, value: &impl Message, lease: i64) -> Self {
        let entry = Entry {
            value: stored::encode(value),
            lease,
            ..Entry::default()
        };
        self.take(key, Some(&entry)).unwrap();
        self
    }

    /// Gives a group a primary of its own name, in term 1 and under lease 1.
    pub(super) fn with_primary(self, name: &str) -> Self {
        let group = Group {
            term: 1,
            primary: name.to_owned(),
            lease: 1,
            ..Group::default()
        };
        self.with(&format!("{GROUPS}{name}"), &group, 0).with(
            &format!("{MEMBERS}{name}"),
            &Member::default(),
            1,
        )
    }
}
