//! This build beside the release that `tests/setup/released` builds.

mod full_kernel;
mod lists;
mod node;
mod takeover;
mod upgrade;
