//! The one table of commands. It drives dispatch, access checks, prefetching, the locks that a
//! transaction takes, and COMMAND.

use super::command::Keys::{self, All, None, One, Pairs, Two};
use super::command::{
    ADMIN, ANY_KEY, Command, GROWS, Handler, IMMEDIATE, NO_MULTI, OPEN, READ, SLOW, SUBSCRIBER,
    WRITE,
};
use super::commands::{
    cluster, config, connection, expiry, field_expiry, hashes, info, introspection, keys, pubsub,
    scans, strings, transactions,
};
use super::failure::Failure;
use super::options::Time::{Millis, Seconds, UnixMillis, UnixSeconds};
use super::subscriber::Topic::{Channel, Pattern};

const STORE: u16 = WRITE | GROWS;

/// An array and not a reference to one, so that each row has one address, which gives its index.
pub static COMMANDS: [Command; ROWS.len()] = *ROWS.first_chunk().unwrap();

#[rustfmt::skip]
const ROWS: &[Command] = &[
    row("get",           2, READ,  One,   strings::get),
    row("set",          -3, STORE, One,   strings::set),
    row("setex",         4, STORE, One,   |call| strings::setex(call, Seconds)),
    row("psetex",        4, STORE, One,   |call| strings::setex(call, Millis)),
    row("setnx",         3, STORE, One,   strings::setnx),
    row("getset",        3, STORE, One,   strings::getset),
    row("getdel",        2, WRITE, One,   strings::getdel),
    row("getex",        -2, WRITE, One,   strings::getex),
    row("delifeq",       3, WRITE, One,   strings::delifeq),
    row("mget",         -2, READ,  All,   strings::mget),
    row("mset",         -3, STORE, Pairs, strings::mset),
    row("msetnx",       -3, STORE, Pairs, strings::msetnx),
    row("append",        3, STORE, One,   strings::append),
    row("strlen",        2, READ,  One,   strings::strlen),
    row("getrange",      4, READ,  One,   strings::getrange),
    row("substr",        4, READ,  One,   strings::getrange),
    row("setrange",      4, STORE, One,   strings::setrange),
    row("incr",          2, STORE, One,   |call| strings::add(call, 1)),
    row("decr",          2, STORE, One,   |call| strings::add(call, -1)),
    row("incrby",        3, STORE, One,   strings::incrby),
    row("decrby",        3, STORE, One,   strings::decrby),
    row("incrbyfloat",   3, STORE, One,   strings::incrbyfloat),

    row("del",          -2, WRITE, All,   keys::del),
    row("unlink",       -2, WRITE, All,   keys::del),
    row("exists",       -2, READ,  All,   keys::exists),
    row("touch",        -2, READ,  All,   keys::touch),
    row("type",          2, READ,  One,   keys::kind),
    row("rename",        3, WRITE, Two,   keys::rename),
    row("renamenx",      3, WRITE, Two,   keys::renamenx),
    row("copy",         -3, STORE, Two,   keys::copy),
    row("dbsize",        1, READ | ANY_KEY,          None, keys::dbsize),
    row("randomkey",     1, READ | ANY_KEY,          None, keys::randomkey),
    row("keys",          2, READ | ANY_KEY | SLOW,   None, scans::keys),
    row("scan",         -2, READ | ANY_KEY | SLOW,   None, scans::scan),
    row("flushdb",      -1, WRITE | ANY_KEY | SLOW | ADMIN, None, keys::flush),
    row("flushall",     -1, WRITE | ANY_KEY | SLOW | ADMIN, None, keys::flush),

    row("expire",       -3, WRITE, One,   |call| expiry::expire(call, Seconds)),
    row("pexpire",      -3, WRITE, One,   |call| expiry::expire(call, Millis)),
    row("expireat",     -3, WRITE, One,   |call| expiry::expire(call, UnixSeconds)),
    row("pexpireat",    -3, WRITE, One,   |call| expiry::expire(call, UnixMillis)),
    row("ttl",           2, READ,  One,   |call| expiry::ttl(call, Seconds)),
    row("pttl",          2, READ,  One,   |call| expiry::ttl(call, Millis)),
    row("expiretime",    2, READ,  One,   |call| expiry::ttl(call, UnixSeconds)),
    row("pexpiretime",   2, READ,  One,   |call| expiry::ttl(call, UnixMillis)),
    row("persist",       2, WRITE, One,   expiry::persist),

    row("hset",         -4, STORE, One,   hashes::hset),
    row("hmset",        -4, STORE, One,   hashes::hmset),
    row("hsetnx",        4, STORE, One,   hashes::hsetnx),
    row("hget",          3, READ,  One,   hashes::hget),
    row("hmget",        -3, READ,  One,   hashes::hmget),
    row("hdel",         -3, WRITE, One,   hashes::hdel),
    row("hlen",          2, READ,  One,   hashes::hlen),
    row("hstrlen",       3, READ,  One,   hashes::hstrlen),
    row("hexists",       3, READ,  One,   hashes::hexists),
    row("hincrby",       4, STORE, One,   hashes::hincrby),
    row("hincrbyfloat",  4, STORE, One,   hashes::hincrbyfloat),
    row("hrandfield",   -2, READ,  One,   hashes::hrandfield),
    row("hkeys",         2, READ,  One,   |call| scans::hash(call, scans::Part::Names)),
    row("hvals",         2, READ,  One,   |call| scans::hash(call, scans::Part::Values)),
    row("hgetall",       2, READ,  One,   |call| scans::hash(call, scans::Part::Both)),
    row("hscan",        -3, READ | SLOW, One, scans::hscan),

    row("hexpire",      -6, WRITE, One,   |call| field_expiry::hexpire(call, Seconds)),
    row("hpexpire",     -6, WRITE, One,   |call| field_expiry::hexpire(call, Millis)),
    row("hexpireat",    -6, WRITE, One,   |call| field_expiry::hexpire(call, UnixSeconds)),
    row("hpexpireat",   -6, WRITE, One,   |call| field_expiry::hexpire(call, UnixMillis)),
    row("httl",         -5, READ,  One,   |call| field_expiry::httl(call, Seconds)),
    row("hpttl",        -5, READ,  One,   |call| field_expiry::httl(call, Millis)),
    row("hexpiretime",  -5, READ,  One,   |call| field_expiry::httl(call, UnixSeconds)),
    row("hpexpiretime", -5, READ,  One,   |call| field_expiry::httl(call, UnixMillis)),
    row("hpersist",     -5, WRITE, One,   field_expiry::hpersist),
    row("hgetex",       -5, WRITE, One,   field_expiry::hgetex),
    row("hgetdel",      -5, WRITE, One,   field_expiry::hgetdel),
    row("hsetex",       -6, STORE, One,   field_expiry::hsetex),

    row("multi",         1, NO_MULTI,        None, transactions::multi),
    row("exec",          1, IMMEDIATE,       None, transactions::exec),
    row("discard",       1, IMMEDIATE,       None, transactions::discard),
    row("watch",        -2, NO_MULTI | READ, All,  transactions::watch),
    row("unwatch",       1, 0,               None, transactions::unwatch),

    row("subscribe",    -2, SUBSCRIBER | NO_MULTI, None, |call| pubsub::subscribe(call, Channel)),
    row("psubscribe",   -2, SUBSCRIBER | NO_MULTI, None, |call| pubsub::subscribe(call, Pattern)),
    row("unsubscribe",  -1, SUBSCRIBER | NO_MULTI, None, |call| pubsub::unsubscribe(call, Channel)),
    row("punsubscribe", -1, SUBSCRIBER | NO_MULTI, None, |call| pubsub::unsubscribe(call, Pattern)),

    row("ping",         -1, SUBSCRIBER,                    None, connection::ping),
    row("echo",          2, 0,                             None, connection::echo),
    row("select",        2, 0,                             None, connection::select),
    row("time",          1, 0,                             None, connection::time),
    row("auth",         -2, OPEN | NO_MULTI,               None, connection::auth),
    row("hello",        -1, OPEN | NO_MULTI,               None, connection::hello),
    row("reset",         1, OPEN | IMMEDIATE | SUBSCRIBER, None, connection::reset),
    row("quit",         -1, OPEN | IMMEDIATE | SUBSCRIBER, None, connection::quit),
    row("info",         -1, SLOW,                          None, info::info),
    row("debug",        -2, ADMIN,                         None, config::debug),
    row("readonly",      1, 0,                             None, cluster::read_mode),
    row("readwrite",     1, 0,                             None, cluster::read_mode),

    family("cluster", &[
        row("cluster|slots",    2, 0, None, cluster::slots),
        row("cluster|shards",   2, 0, None, cluster::shards),
        row("cluster|nodes",    2, 0, None, cluster::nodes),
        row("cluster|info",     2, 0, None, cluster::info),
        row("cluster|myid",     2, 0, None, cluster::myid),
        row("cluster|keyslot",  3, 0, None, cluster::keyslot),
        row("cluster|help",     2, 0, None, introspection::help),
    ]),
    family("client", &[
        row("client|id",        2, 0, None, connection::client_id),
        row("client|getname",   2, 0, None, connection::client_getname),
        row("client|setname",   3, 0, None, connection::client_setname),
        row("client|setinfo",   4, 0, None, connection::client_setinfo),
        row("client|info",      2, 0, None, connection::client_info),
        row("client|help",      2, 0, None, introspection::help),
    ]),
    family("config", &[
        row("config|get",      -3, 0,     None, config::get),
        row("config|set",      -4, ADMIN, None, config::set),
        row("config|help",      2, 0,     None, introspection::help),
    ]),
    Command { arity: -1, handler: introspection::info, ..family("command", &[
        row("command|count",    2, 0, None, introspection::count),
        row("command|list",     2, 0, None, introspection::list),
        row("command|info",    -2, 0, None, introspection::info),
        row("command|getkeys", -3, 0, None, introspection::getkeys),
        row("command|help",     2, 0, None, introspection::help),
    ]) },
];

const fn row(name: &'static str, arity: i8, flags: u16, keys: Keys, handler: Handler) -> Command {
    Command {
        name,
        arity,
        flags,
        keys,
        handler,
        subcommands: &[],
    }
}

const fn family(name: &'static str, subcommands: &'static [Command]) -> Command {
    Command {
        subcommands,
        ..row(name, -2, 0, None, |_| Err(Failure::Arity))
    }
}
