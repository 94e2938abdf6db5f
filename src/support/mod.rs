//! Small tools that know nothing of routing.

pub mod auth;
pub mod http;
pub mod metrics;
#[cfg(test)]
pub mod property;
mod rate_limit;
mod secret;
pub mod stored;

pub use rate_limit::RateLimit;
pub use secret::Secret;

/// A hash that is the same in every run and every release, because names in the kernel are made from it.
pub fn stable_hash(bytes: &(impl AsRef<[u8]> + ?Sized)) -> u64 {
    use std::hash::Hasher;
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(bytes.as_ref());
    hasher.finish()
}
