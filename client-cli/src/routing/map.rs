//! The slot map as a client uses it: a connection for each run of slots.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use wane_proto::v1::GetSlotMapResponse;
use wane_proto::{Reason, slots};

use crate::Builder;
use crate::connection::{Connection, Fault, Reach};

pub(super) struct Map {
    /// The server that gave the map. It also takes the calls that have no other place to go.
    pub(super) gateway: Arc<Connection>,
    /// `None` until a server has answered.
    answer: Option<GetSlotMapResponse>,
    /// In the order of their slots.
    runs: Vec<Run>,
    /// To the live servers that are primaries or have been, by their addresses.
    direct: BTreeMap<String, Arc<Connection>>,
}

struct Run {
    first: u32,
    last: u32,
    group: String,
    primary: String,
    /// `None` without a primary, or if its address is of no use.
    connection: Option<Arc<Connection>>,
}

impl Map {
    pub(super) fn unknown(gateway: Arc<Connection>) -> Self {
        Self {
            gateway,
            answer: None,
            runs: Vec::new(),
            direct: BTreeMap::new(),
        }
    }

    pub(super) fn is_unknown(&self) -> bool {
        self.answer.is_none()
    }

    pub(super) fn is_of_single_server(&self) -> bool {
        matches!(self.answer, Some(GetSlotMapResponse { revision: 0, .. }))
    }

    /// The addresses of all live servers.
    pub(super) fn servers(&self) -> &[String] {
        self.answer.as_ref().map_or(&[], |answer| &answer.servers)
    }

    pub(super) fn out_of_reach(&self) -> Vec<Arc<Connection>> {
        let direct = self.direct.values();
        let failed = direct.filter(|server| server.reach() == Reach::Failed);
        failed.cloned().collect()
    }

    pub(super) fn server_of(&self, key: &[u8]) -> Result<&Arc<Connection>, Fault> {
        if self.runs.is_empty() {
            return Ok(&self.gateway);
        }
        let slot = u32::from(slots::of(key));
        let run = self
            .runs
            .get(self.runs.partition_point(|run| run.last < slot));
        let Some(run) = run.filter(|run| run.first <= slot) else {
            return Ok(&self.gateway);
        };
        match &run.connection {
            Some(primary) if primary.reach() != Reach::Failed => Ok(primary),
            None if run.primary.is_empty() => {
                Err(Fault::of_failure(Reason::NoPrimary.failure(format!(
                    "the group {} has no primary; if this lasts, see `wane cluster status`",
                    run.group
                ))))
            }
            _ => Ok(&self.gateway),
        }
    }

    /// Takes in what a server has answered, and says whether that changes anything.
    pub(super) fn learn(
        &mut self,
        gateway: Arc<Connection>,
        answer: GetSlotMapResponse,
        settings: &Builder,
    ) -> bool {
        if Arc::ptr_eq(&self.gateway, &gateway) && self.answer.as_ref() == Some(&answer) {
            return false;
        }
        let live: BTreeSet<_> = answer.servers.iter().collect();
        for (_, gone) in self.direct.extract_if(.., |at, _| !live.contains(at)) {
            gone.abandon();
        }
        self.runs.clear();
        for route in &answer.routes {
            let known = self.direct.get(&route.primary).cloned();
            let connection = known.or_else(|| {
                let opened = Arc::new(settings.open_direct(&route.primary).ok()?);
                self.direct.insert(route.primary.clone(), opened.clone());
                Some(opened)
            });
            self.runs.extend(route.slots.iter().map(|range| Run {
                first: range.first,
                last: range.last,
                group: route.group.clone(),
                primary: route.primary.clone(),
                connection: connection.clone(),
            }));
        }
        self.runs.sort_by_key(|run| run.last);
        (self.gateway, self.answer) = (gateway, Some(answer));
        true
    }
}

#[cfg(test)]
mod tests {
    use wane_proto::v1::{Route, SlotRange};

    use super::*;
    use crate::Client;

    /// The key `foo` is in slot 12,182, and the empty key in slot 0.
    fn learn(map: &mut Map, routes: &[(u32, u32, &str)]) -> bool {
        let route = |&(first, last, primary): &(_, _, &str)| Route {
            group: "g".to_owned(),
            slots: vec![SlotRange { first, last }],
            primary: primary.to_owned(),
        };
        let answer = GetSlotMapResponse {
            revision: 1,
            routes: routes.iter().map(route).collect(),
            servers: routes.iter().map(|route| route.2.to_owned()).collect(),
        };
        map.learn(map.gateway.clone(), answer, &Client::builder("seed:1"))
    }

    fn unknown() -> Map {
        Map::unknown(Arc::new(Client::builder("seed:1").open_seed().unwrap()))
    }

    fn address<'a>(map: &'a Map, key: &str) -> &'a str {
        map.server_of(key.as_bytes()).unwrap().address()
    }

    #[tokio::test]
    async fn a_key_goes_to_the_primary_of_its_slot_on_a_connection_that_outlasts_the_map() {
        let mut map = unknown();
        assert_eq!(address(&map, "foo"), "seed:1");
        let routes = [(12_182, 16_383, "b:1"), (0, 12_181, "a:1")];
        assert!(learn(&mut map, &routes) && !learn(&mut map, &routes));
        assert_eq!((address(&map, ""), address(&map, "foo")), ("a:1", "b:1"));

        let before = map.server_of(b"").unwrap().clone();
        assert!(learn(&mut map, &[(0, 12_182, "a:1")]));
        assert!(Arc::ptr_eq(&before, map.server_of(b"foo").unwrap()));
        assert_eq!(map.direct.len(), 1);
    }

    #[tokio::test]
    async fn what_a_map_leaves_out_or_garbles_is_left_to_forwarding() {
        let mut map = unknown();
        learn(
            &mut map,
            &[(0, 0, "not an address"), (12_183, 99_999, "b:1")],
        );
        assert_eq!([address(&map, ""), address(&map, "foo")], ["seed:1"; 2]);
    }

    #[tokio::test]
    async fn a_call_for_a_group_without_a_primary_is_not_sent() {
        let mut map = unknown();
        learn(&mut map, &[(0, 16_383, "")]);
        let Err(Fault::NotApplied(error)) = map.server_of(b"foo") else {
            panic!("it found a server");
        };
        assert_eq!(error.reason(), Some("NO_PRIMARY"));
    }
}
