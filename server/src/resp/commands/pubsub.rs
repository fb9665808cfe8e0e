//! Commands that subscribe to keyspace notifications. Each name gets a reply of its own.

use crate::resp::call::Call;
use crate::resp::failure::Outcome;
use crate::resp::subscriber::{Subscriber, Topic};

pub fn subscribe(call: &mut Call, topic: Topic) -> Outcome {
    for name in call.args.skip(1).iter() {
        let client = &mut *call.client;
        let subscriber = client.subscriber.get_or_insert_with(|| {
            Box::new(Subscriber::new(call.service, client.account.charge()))
        });
        match subscriber.add(topic, name) {
            Ok(()) => confirm(call, Some(name)),
            Err(failure) => call.out.fail(call.out.mark(), None, &failure),
        }
    }
    call.client
        .subscriber
        .take_if(|subscriber| subscriber.count() == 0);
    Ok(())
}

pub fn unsubscribe(call: &mut Call, topic: Topic) -> Outcome {
    let named = call.args.skip(1);
    let all = match &call.client.subscriber {
        Some(subscriber) if named.is_empty() => subscriber.names(topic),
        _ => Vec::new(),
    };
    if named.is_empty() && all.is_empty() {
        confirm(call, None);
    }
    for name in named.iter().chain(all.iter().map(Vec::as_slice)) {
        if let Some(subscriber) = &mut call.client.subscriber {
            subscriber.remove(topic, name);
        }
        confirm(call, Some(name));
    }
    call.client
        .subscriber
        .take_if(|subscriber| subscriber.count() == 0);
    Ok(())
}

fn confirm(call: &mut Call, name: Option<&[u8]>) {
    call.out.push(3);
    call.out.bulk(call.command.name);
    match name {
        Some(name) => call.out.bulk(name),
        None => call.out.null(),
    }
    let subscriber = call.client.subscriber.as_ref();
    call.out
        .integer(subscriber.map_or(0, |subscriber| subscriber.count()));
}
