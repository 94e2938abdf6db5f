//! From objects to ordered changes. No I/O.
//!
//! The [`Roster`] decides which objects apply and keeps their intents current. The [`Ledger`] holds
//! each key's claims beside what the kernel has, and knows the difference. What BGP learns comes in
//! through [`LearnedMappings`] and [`LearnedRoutes`].

mod answers;
mod gateways;
mod learned;
mod ledger;
mod packed;
mod problems;
mod removals;
mod roster;
mod routes;
mod seats;
mod setbacks;
#[cfg(test)]
mod tests;

pub use learned::LearnedMappings;
pub use ledger::Ledger;
pub use roster::{Roster, Standing};
pub use routes::LearnedRoutes;
