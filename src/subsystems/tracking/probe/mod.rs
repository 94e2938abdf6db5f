//! Pinging through one next hop, to learn whether it still carries traffic.

mod echo;
mod session;
mod task;

#[cfg(any(test, fuzzing))]
pub use echo::Echo;
pub use task::Prober;
