//! The engine through its public interface, on a manual clock.

mod cycle;
mod feed;
mod fixture;
mod fuzz;
mod hashes;
mod leases;
mod memory;
mod mirror;
mod model;
mod races;
mod scan;
