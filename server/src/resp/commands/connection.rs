//! Commands about the connection itself, which clients send when they connect.

use std::time::{SystemTime, UNIX_EPOCH};

use wane_engine::parse_integer;

use super::info::role_name;
use crate::resp::args::{Keyword, integer};
use crate::resp::call::Call;
use crate::resp::failure::{Failure, Outcome, quoted};
use crate::resp::replies::Protocol;
use crate::resp::{REDIS_VERSION, mode};

/// The longest name of a client or its library.
const MAX_LABEL_BYTES: usize = 1024;

pub fn ping(call: &mut Call) -> Outcome {
    if call.args.len() > 2 {
        return Err(Failure::Arity);
    }
    let message = call.args.get(1);
    if call.client.subscriber.is_some() && call.out.protocol == Protocol::Resp2 {
        call.out.array(2);
        call.out.bulk("pong");
    } else if message.is_none() {
        call.out.status("PONG");
        return Ok(());
    }
    call.out.value(Some(message.unwrap_or_default()))
}

pub fn echo(call: &mut Call) -> Outcome {
    call.out.value(call.args.get(1))
}

pub fn time(call: &mut Call) -> Outcome {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    call.out.array(2);
    call.out.bulk(now.as_secs().to_string());
    call.out.bulk(now.subsec_micros().to_string());
    Ok(())
}

pub fn select(call: &mut Call) -> Outcome {
    check_database(call.args.at(1))?;
    call.out.ok();
    Ok(())
}

pub fn check_database(index: &[u8]) -> Outcome {
    match integer(index)? {
        0 => Ok(()),
        _ => Err(Failure::fixed(
            "ERR DB index is out of range: Wane has only database 0",
        )),
    }
}

pub fn auth(call: &mut Call) -> Outcome {
    match call.args.len() {
        2 if !call.service.node.access.requires_token() => Err(Failure::fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        len @ (2 | 3) => log_in(call, call.args.at(len - 1)).map(|()| call.out.ok()),
        _ => Err(Failure::SYNTAX),
    }
}

/// The token is the password. It alone decides the role, so any user name will do.
fn log_in(call: &mut Call, token: &[u8]) -> Outcome {
    let grant = call
        .service
        .node
        .access
        .authenticate(Some(token))
        .map_err(|_| {
            Failure::fixed("WRONGPASS invalid username-password pair or user is disabled.")
        })?;
    call.client.set_grant(Some(grant));
    Ok(())
}

pub fn hello(call: &mut Call) -> Outcome {
    let protocol = match call.args.get(1).map(parse_integer) {
        None => call.out.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Failure::fixed("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(Failure::fixed(
                "ERR Protocol version is not an integer or out of range",
            ));
        }
    };
    let (mut token, mut name, mut options) = (None, None, call.args.skip(2).iter());
    while let Some(option) = options.next() {
        match (Keyword::new(option).bytes(), options.len()) {
            (b"auth", 2..) => token = options.nth(1),
            (b"setname", 1..) => name = options.next().map(client_name).transpose()?,
            _ => {
                let option = quoted(option);
                return Err(Failure::new(format!(
                    "ERR Syntax error in HELLO option '{option}'"
                )));
            }
        }
    }
    if let Some(token) = token {
        log_in(call, token)?;
    }
    if call.client.grant.is_none() {
        return Err(Failure::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
             select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        call.client.name = name;
    }

    let out = &mut *call.out;
    out.protocol = protocol;
    out.map(7);
    ["server", "wane", "version", REDIS_VERSION, "proto"]
        .iter()
        .for_each(|text| out.bulk(text));
    out.integer(protocol as u8);
    out.bulk("id");
    out.integer(call.client.id);
    let role = role_name(call.service, "replica");
    ["mode", mode(&call.service.node), "role", role, "modules"]
        .iter()
        .for_each(|text| out.bulk(text));
    out.array(0);
    Ok(())
}

pub fn reset(call: &mut Call) -> Outcome {
    call.client.discard();
    call.client.subscriber = None;
    call.client.name.clear();
    call.client
        .set_grant(call.service.node.access.authenticate(None).ok());
    call.out.protocol = Protocol::Resp2;
    call.out.status("RESET");
    Ok(())
}

pub fn quit(call: &mut Call) -> Outcome {
    call.client.closing = true;
    call.out.ok();
    Ok(())
}

pub fn client_id(call: &mut Call) -> Outcome {
    call.out.integer(call.client.id);
    Ok(())
}

pub fn client_getname(call: &mut Call) -> Outcome {
    call.out
        .value(Some(call.client.name.as_bytes()).filter(|name| !name.is_empty()))
}

pub fn client_setname(call: &mut Call) -> Outcome {
    call.client.name = client_name(call.args.at(2))?;
    call.out.ok();
    Ok(())
}

pub fn client_setinfo(call: &mut Call) -> Outcome {
    let attribute = quoted(call.args.at(2));
    let field = match Keyword::new(call.args.at(2)).bytes() {
        b"lib-name" => &mut call.client.library_name,
        b"lib-ver" => &mut call.client.library_version,
        _ => {
            return Err(Failure::new(format!(
                "ERR Unrecognized option '{attribute}'"
            )));
        }
    };
    *field = label(&attribute, call.args.at(3))?;
    call.out.ok();
    Ok(())
}

pub fn client_info(call: &mut Call) -> Outcome {
    let client = &*call.client;
    let text = format!(
        "id={} addr={} name={} db=0 resp={} lib-name={} lib-ver={}\n",
        client.id,
        client.remote,
        client.name,
        call.out.protocol as u8,
        client.library_name,
        client.library_version,
    );
    call.out.verbatim(&text)
}

fn client_name(text: &[u8]) -> Result<String, Failure> {
    label("Client names", text)
}

fn label(what: &str, text: &[u8]) -> Result<String, Failure> {
    let fault = if !text.iter().all(u8::is_ascii_graphic) {
        "contain spaces, newlines or special characters.".to_owned()
    } else if text.len() > MAX_LABEL_BYTES {
        format!("be longer than {MAX_LABEL_BYTES} bytes.")
    } else {
        return Ok(String::from_utf8_lossy(text).into_owned());
    };
    Err(Failure::new(format!("ERR {what} cannot {fault}")))
}
