//! Showing that nothing of Fibula's is left on a node.

use crate::lab::*;

/// A host, and how it was before any agent ran.
pub struct Node<'a> {
    pub host: &'a Host,
    before: String,
}

impl<'a> Node<'a> {
    pub fn new(host: &'a Host) -> Self {
        Self { host, before: kernel_state(host) }
    }

    /// The names of the journal and the leases file, if it has them.
    pub fn state_files(&self) -> Vec<String> {
        let files = std::fs::read_dir(self.host.folder.path().join("state")).into_iter().flatten();
        files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect()
    }

    /// Runs this build's `cleanup`.
    #[track_caller]
    pub fn assert_cleans_up(&self) {
        let name = &self.host.name;
        assert_ne!(kernel_state(self.host), self.before, "there is nothing to clean up on {name}");
        self.host.cleanup();
        assert_eq!(kernel_state(self.host), self.before, "on {name}");
        assert_eq!(self.state_files(), [""; 0], "on {name}");
    }
}

/// A kernel with no SRv6 has no tunnel source, and prints nothing for it.
fn kernel_state(host: &Host) -> String {
    host.snapshot() + &host.try_run("ip sr tunsrc show").stdout
}
