//! The messages of `stored.proto` and `peer.proto`, and the format in which the former are kept.

use prost::Message;

pub use self::generated::*;
use super::Slots;

#[allow(clippy::all)]
mod generated {
    tonic::include_proto!("wane.cluster");
}

/// Differs from the first byte of a single server's resume token.
const FORMAT: u8 = 0xc1;

pub fn encode(message: &impl Message) -> Vec<u8> {
    let mut bytes = vec![FORMAT];
    message.encode_raw(&mut bytes);
    bytes
}

pub fn decode<M: Message + Default>(bytes: &[u8]) -> Option<M> {
    M::decode(bytes.strip_prefix(&[FORMAT])?).ok()
}

impl SlotMap {
    pub fn slots_of(&self, group: &str) -> Slots {
        let share = self.shares.get(group);
        share.map_or_else(Slots::default, |share| Slots::new(&share.slots))
    }

    pub fn find_move(&self, id: u64) -> Option<&Move> {
        self.moves.iter().find(|each| each.id == id)
    }

    /// The handovers after the first `count`, unless some of them are forgotten.
    pub fn handovers_after(&self, count: u64) -> Option<&[Handover]> {
        let newer = self.handover_count.saturating_sub(count) as usize;
        Some(&self.handovers[self.handovers.len().checked_sub(newer)?..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample<M: Message + Default>(name: &str) -> M {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/cluster-1");
        decode(&std::fs::read(format!("{folder}/{name}.bin")).unwrap()).unwrap()
    }

    #[test]
    fn samples_of_the_first_format_still_open() {
        let member: Member = sample("member");
        assert_eq!((&member.group[..], member.ballot.unwrap().term), ("a", 3));
        let group: Group = sample("group");
        assert_eq!((group.term, group.lease, group.roster["one:1"]), (2, 77, 5));
        let map: SlotMap = sample("map");
        assert_eq!(map.slots_of("b"), Slots::new(&[8192, 16384]));
        assert_eq!(map.find_move(9).unwrap().to, "c");
        assert_eq!(map.handovers_after(3).unwrap()[0].from, "a");
        assert_eq!(map.handovers_after(2), None);
        let cursor: ScanCursor = sample("scan-cursor");
        assert_eq!(
            (cursor.left, cursor.current),
            (vec![0, 16384], vec![0, 8192])
        );
        let token: WatchToken = sample("watch-token");
        assert_eq!(
            (token.handover_count, &token.places["a"][..]),
            (4, &b"place"[..])
        );
    }

    #[test]
    fn another_format_is_refused() {
        assert_eq!(decode::<Group>(&[FORMAT + 1]), None);
        assert_eq!(decode::<Group>(&[]), None);
    }
}
