//! From objects to ordered changes. No I/O.
//!
//! The [`SelectedObjects`] decides which objects apply and keeps their intents current. The [`Delta`] holds
//! each key's claims beside what the kernel has, and knows the difference. What BGP learns comes in
//! through [`LearnedMappings`] and [`LearnedRoutes`].

mod delta;
mod learned;
mod objects;
mod packed;
mod routes;
#[cfg(test)]
mod tests;

pub use delta::Delta;
pub use learned::{LearnedMappings, static_sides};
pub use objects::{ObjectState, SelectedObjects};
pub use routes::LearnedRoutes;
