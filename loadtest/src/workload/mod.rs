//! Synthetic workloads: which keys are asked for, and what is done to them.

mod keys;
mod mix;
mod spec;

pub use keys::{Keys, LONGEST_KEY};
pub use mix::{Mix, Sizes, Ttls, compress, value_size};
use rand::{RngExt, rngs::SmallRng};
use rand_distr::{Distribution, Zipf};
pub use spec::Flags;

use crate::batch::{Batch, Lifetime, Operation, Verb};

/// Redis's limit, and the most that a reply may announce.
pub const LARGEST_VALUE: usize = 512 << 20;

/// Ends a counter's key, since a counter can't share one with a value.
pub const COUNTER_MARK: u8 = b'#';

#[derive(Clone, Debug)]
pub struct Workload {
    pub keys: Keys,
    /// `None`: every key is as popular as any other.
    pub zipf: Option<Zipf<f64>>,
    pub value_sizes: Sizes,
    pub ttls: Ttls,
    pub verbs: Mix<Verb>,
    /// Whether a read that misses is followed by a write.
    pub look_aside: bool,
}

impl Workload {
    pub fn generator(&self, rng: SmallRng) -> Generator {
        Generator {
            workload: self.clone(),
            rng,
            key: Vec::new(),
        }
    }

    /// The most operations whose values are sure to fit one of Wane's messages.
    pub fn deepest_batch(&self) -> usize {
        (wane_proto::limits::MESSAGE_HEADROOM / self.value_sizes.largest()).max(1)
    }
}

/// One connection's source of operations.
pub struct Generator {
    workload: Workload,
    rng: SmallRng,
    key: Vec<u8>,
}

impl Generator {
    /// Replaces the batch with so many random operations.
    pub fn draw(&mut self, batch: &mut Batch, count: usize) {
        batch.clear();
        for _ in 0..count {
            let index = match &self.workload.zipf {
                Some(zipf) => (zipf.sample(&mut self.rng) as usize).saturating_sub(1),
                None => self.rng.random_range(0..self.workload.keys.count()),
            };
            let verb = self.workload.verbs.pick(&mut self.rng);
            batch.push(self.operation(verb, index));
        }
    }

    /// Replaces the batch with operations on the next keys, and tells whether there were any.
    pub fn visit(
        &mut self,
        batch: &mut Batch,
        verb: Verb,
        indexes: &mut impl Iterator<Item = usize>,
        depth: usize,
    ) -> bool {
        batch.clear();
        while !batch.is_full(depth)
            && let Some(index) = indexes.next()
        {
            batch.push(self.operation(verb, index));
        }
        !batch.is_empty()
    }

    /// An operation on the key with this number, with a size and a TTL drawn for it.
    pub fn operation(&mut self, verb: Verb, index: usize) -> Operation<'_> {
        let Self { workload, rng, key } = self;
        workload.keys.name(index, key);
        let (value_len, lifetime) = match verb {
            Verb::Get if !workload.look_aside => (0, Lifetime::Forever),
            Verb::Delete => (0, Lifetime::Forever),
            Verb::Increment => {
                key.push(COUNTER_MARK);
                (0, workload.ttls.draw(rng))
            }
            _ => (workload.value_sizes.draw(rng), workload.ttls.draw(rng)),
        };
        Operation {
            verb,
            key,
            value_len,
            lifetime,
        }
    }
}
