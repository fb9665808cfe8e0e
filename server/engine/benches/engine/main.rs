//! Benchmarks of the engine alone: `cargo bench -p wane-engine [NAME...]`.
//!
//! Keys are 20 bytes, values 100, and every key has a TTL, unless a benchmark says otherwise.

mod expiry;
mod load;
mod memory;
mod speed;

const BENCHMARKS: [(&str, fn()); 8] = [
    ("operations", speed::operations),
    ("threads", speed::threads),
    ("growth", speed::growth),
    ("hash", speed::large_hash),
    ("expiry", expiry::cost_per_key),
    ("overhead", memory::overhead),
    ("evicting", memory::evicting),
    ("miss-ratio", memory::miss_ratio),
];

fn main() {
    let names: Vec<_> = std::env::args()
        .skip(1)
        .filter(|arg| !arg.starts_with('-'))
        .collect();
    for (name, benchmark) in BENCHMARKS {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            println!("{name}");
            benchmark();
        }
    }
}
