//! One host's cache of the bucket. All of it can be lost at any moment.

mod cache;
mod eviction;
pub mod heads;
mod keeper;
mod pages;
pub mod replica;
mod shared;
#[cfg(test)]
mod tests;
mod view;

pub use self::replica::Replicas;
pub use self::shared::{Host, on_demand_obstacle};
pub use self::view::Mount;
