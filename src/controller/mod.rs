//! The controller: sums the nodes' reports into each object's status. It never touches a spec.

mod events;
mod extras;
mod health;
mod leader;
mod run;
mod status;
#[cfg(test)]
mod tests;
mod view;

pub use run::run;
