//! The release that every later build must stay compatible with, and ways to describe a build's interface.

pub mod commands;
mod interface;
pub mod network;
pub mod output;
pub mod rust;
pub mod schemas;

use std::path::Path;

pub use interface::Interface;

use super::{Agent, FIBULA, Host, cache, repository};

/// One version of Fibula.
pub struct Build {
    pub program: String,
    /// The folder with its CRDs, chart and examples.
    pub source: String,
}

impl Build {
    pub fn current() -> Self {
        Self { program: FIBULA.to_owned(), source: repository(".") }
    }

    pub fn released() -> Self {
        assert!(Path::new(&cache("released/stamp")).exists(), "the release is not built: run tests/setup/released");
        Self { program: cache("released/bin/fibula"), source: cache("released/source") }
    }

    pub fn start_agent<'a>(&self, host: &'a Host, manifest: &str, flags: &str) -> Agent<'a> {
        let file = host.folder.path().join("objects.yaml");
        std::fs::write(&file, manifest).unwrap();
        host.agent_of(&self.program, &format!("-f {} {flags}", file.display()))
    }
}
