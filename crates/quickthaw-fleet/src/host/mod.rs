//! One host's cache of the bucket. All of it can be lost at any moment.

mod cache;
pub mod heads;
mod keeper;
pub mod replica;
mod shared;
mod view;

pub use self::replica::Replicas;
pub use self::shared::{Host, on_demand_obstacle};
