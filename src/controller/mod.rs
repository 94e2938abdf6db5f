//! The controller: sums the nodes' reports into each object's status. The only specs that it writes are
//! those of its own objects for Services.

mod events;
mod extras;
mod health;
mod leader;
mod mirror;
mod rollout;
mod run;
mod scheduling;
mod services;
mod status;
#[cfg(test)]
mod tests;
mod view;

pub use run::run;
