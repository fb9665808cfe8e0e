//! CLUSTER: what a Redis Cluster client reads to find its keys. A group is what Redis calls a shard.

use std::fmt::Write;

use ring::digest::{SHA256, digest};
use wane_proto::slots;

use crate::cluster::{Cluster, Slots, View};
use crate::resp::Service;
use crate::resp::call::Call;
use crate::resp::failure::{Failure, Outcome};
use crate::resp::redirect::endpoint;

struct Shard<'a> {
    slots: Slots,
    term: u64,
    /// Never empty. During an election a replica stands first, so that the slots stay covered.
    servers: Vec<Server<'a>>,
}

struct Server<'a> {
    address: &'a str,
    host: &'a str,
    port: u16,
}

fn cluster(service: &Service) -> Result<&Cluster, Failure> {
    let cluster = service.node.cluster.as_deref();
    cluster.ok_or(Failure::fixed(
        "ERR This instance has cluster support disabled",
    ))
}

/// The groups, each with those of its servers that speak this protocol, the primary first.
fn shards_of(view: &View) -> Vec<Shard<'_>> {
    let shards = view.map.shares.keys().map(|group| {
        let servers = view.members_of(group).filter_map(|(address, member)| {
            let (host, port) = endpoint(&member.resp_address)?;
            Some(Server {
                address,
                host,
                port,
            })
        });
        let mut servers: Vec<_> = servers.collect();
        let primary = view.primary(group).map(|primary| primary.address);
        servers.sort_by_key(|server| Some(server.address) != primary);
        Shard {
            slots: view.map.slots_of(group),
            term: view.group(group).term,
            servers,
        }
    });
    shards.filter(|shard| !shard.servers.is_empty()).collect()
}

/// Clients expect 40 hexadecimal digits.
fn id(address: &str) -> String {
    let digest = digest(&SHA256, address.as_bytes());
    let bytes = digest.as_ref()[..20].iter();
    bytes.map(|byte| format!("{byte:02x}")).collect()
}

pub fn keyslot(call: &mut Call) -> Outcome {
    cluster(call.service)?;
    call.out.integer(slots::of(call.args.at(2)));
    Ok(())
}

pub fn myid(call: &mut Call) -> Outcome {
    call.out.bulk(id(cluster(call.service)?.address()));
    Ok(())
}

/// READONLY and READWRITE. Replicas redirect reads either way.
pub fn read_mode(call: &mut Call) -> Outcome {
    cluster(call.service)?;
    call.out.ok();
    Ok(())
}

pub fn slots(call: &mut Call) -> Outcome {
    let (view, out) = (cluster(call.service)?.view(), &mut *call.out);
    let shards = shards_of(&view);
    let mut runs = Vec::new();
    for shard in &shards {
        runs.extend(shard.slots.runs().map(|run| (run, &shard.servers)));
    }
    runs.sort_by_key(|(run, _)| *run.start());
    out.array(runs.len());
    for (run, servers) in runs {
        out.array(2 + servers.len());
        out.integer(*run.start());
        out.integer(*run.end());
        for server in servers {
            out.array(4);
            out.bulk(server.host);
            out.integer(server.port);
            out.bulk(id(server.address));
            out.map(0);
        }
    }
    Ok(())
}

pub fn shards(call: &mut Call) -> Outcome {
    let (view, out) = (cluster(call.service)?.view(), &mut *call.out);
    let shards = shards_of(&view);
    out.array(shards.len());
    for shard in shards {
        out.map(2);
        out.bulk("slots");
        out.array(2 * shard.slots.runs().len());
        for run in shard.slots.runs() {
            out.integer(*run.start());
            out.integer(*run.end());
        }
        out.bulk("nodes");
        out.array(shard.servers.len());
        for (nth, server) in shard.servers.iter().enumerate() {
            let role = if nth == 0 { "master" } else { "replica" };
            let (id, host) = (id(server.address), server.host);
            out.map(6);
            for text in ["id", &id, "ip", host, "endpoint", host, "role", role] {
                out.bulk(text);
            }
            ["health", "online", "port"]
                .iter()
                .for_each(|text| out.bulk(text));
            out.integer(server.port);
        }
    }
    Ok(())
}

pub fn nodes(call: &mut Call) -> Outcome {
    let cluster = cluster(call.service)?;
    let (view, mut text) = (cluster.view(), String::new());
    for Shard {
        slots,
        term,
        servers,
    } in shards_of(&view)
    {
        for (
            nth,
            Server {
                address,
                host,
                port,
            },
        ) in servers.iter().enumerate()
        {
            let myself = if *address == cluster.address() {
                "myself,"
            } else {
                ""
            };
            let role = match nth {
                0 => "master -".to_owned(),
                _ => format!("slave {}", id(servers[0].address)),
            };
            let (id, (_, bus)) = (id(address), endpoint(address).unwrap_or_default());
            _ = write!(
                text,
                "{id} {host}:{port}@{bus} {myself}{role} 0 0 {term} connected"
            );
            for run in slots.runs().filter(|_| nth == 0) {
                _ = write!(text, " {}-{}", run.start(), run.end());
            }
            text.push('\n');
        }
    }
    call.out.verbatim(&text)
}

pub fn info(call: &mut Call) -> Outcome {
    let view = cluster(call.service)?.view();
    let size = |group| view.map.slots_of(group).len();
    let assigned: usize = view.owners().map(size).sum();
    let served = view.owners().filter(|group| view.primary(group).is_some());
    let served: usize = served.map(size).sum();
    let state = if served == slots::COUNT { "ok" } else { "fail" };
    call.out.verbatim(&format!(
        "cluster_state:{state}\r\ncluster_slots_assigned:{assigned}\r\n\
         cluster_slots_ok:{served}\r\ncluster_slots_pfail:0\r\ncluster_slots_fail:{}\r\n\
         cluster_known_nodes:{}\r\ncluster_size:{}\r\ncluster_current_epoch:{}\r\n",
        assigned - served,
        view.members.len(),
        view.owners().count(),
        view.revision,
    ))
}
