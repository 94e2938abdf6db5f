//! The controller: sums the nodes' reports into each object's status. It never touches a spec.

mod events;
mod extras;
mod health;
mod leader;
mod mirror;
mod rollout;
mod run;
mod scheduling;
mod status;
#[cfg(test)]
mod tests;
mod view;

pub use run::run;
