//! What an agent keeps for its next run: the last good objects on disk, and trials and Secrets in the state folder.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use super::lockout::Server;
use super::rollback::{Rollback, Suspicion, Trial};
use crate::api::{Kind, Node, Object};
use crate::kernel::{Error, state_file};
use crate::source::Secrets;
use crate::subsystems::Waker;
use crate::support::stored::{self, Protection};
use crate::support::{Secret, stable_hash};

const RETRY_SAVING: Duration = Duration::from_secs(60);

/// All that is needed to start with no API server.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Saved {
    pub node: Node,
    /// Those of which `objects` has all that apply to this node.
    pub kinds: BTreeSet<Kind>,
    pub objects: Vec<Arc<Object>>,
    pub rolled_back: Vec<Trial>,
    pub server: Server,
}

/// A changed digit would still be JSON, and a wrong route.
#[derive(Serialize, Deserialize)]
struct Checked {
    checksum: String,
    saved: Box<RawValue>,
}

#[derive(Serialize, Deserialize)]
struct Trials {
    trials: Vec<Trial>,
}

#[derive(Serialize, Deserialize)]
struct StoredSecrets {
    secrets: BTreeMap<String, BTreeMap<String, Vec<u8>>>,
}

#[derive(Clone)]
pub struct StorePaths {
    objects: PathBuf,
    trials: PathBuf,
    secrets: PathBuf,
}

impl StorePaths {
    pub fn new(saved_folder: &Path, state_folder: &Path, node_name: &str, protocol: u8) -> Result<Self, Error> {
        Ok(Self {
            // A node's name may be too long for a file's.
            objects: saved_folder.join(format!("objects-{:.200}-{protocol}.json", node_name.replace('/', "_"))),
            trials: state_file(state_folder, &format!("-trials-{protocol}"))?,
            secrets: state_file(state_folder, &format!("-secrets-{protocol}"))?,
        })
    }

    pub fn remove_all(&self) -> Result<(), String> {
        [&self.objects, &self.trials, &self.secrets].into_iter().filter(|path| path.exists()).try_for_each(|path| {
            stored::remove(path)
                .map_err(|error| format!("cannot remove {}: {error}: remove it yourself", path.display()))
        })
    }
}

fn checksum(saved: &RawValue) -> String {
    format!("{:016x}", stable_hash(saved.get()))
}

fn read_saved(path: &Path) -> io::Result<Option<Saved>> {
    let Some(Checked { checksum: expected, saved }) = stored::read(path)? else { return Ok(None) };
    if checksum(&saved) != expected {
        return Err(io::Error::other("its checksum is wrong"));
    }
    Ok(Some(serde_json::from_str(saved.get())?))
}

fn write_saved(path: &Path, saved: &Saved) -> io::Result<()> {
    let saved = to_raw_value(saved)?;
    stored::write(path, &Checked { checksum: checksum(&saved), saved }, Protection::Durable)
}

pub struct Store {
    paths: StorePaths,
    to_save: watch::Sender<Option<Arc<Saved>>>,
    saving_error: watch::Receiver<Option<String>>,
    trials_error: Option<String>,
    /// Of the rollback, as last recorded.
    recorded: Option<u64>,
    has_recorded_trials: bool,
    kept_secrets: Option<Secrets>,
    /// Each file that could not be read, until the objects have been saved anew.
    pub warnings: Vec<String>,
}

impl Store {
    pub fn start(paths: StorePaths, waker: Waker) -> Self {
        let ((to_save, wanted), (errors, saving_error)) = (watch::channel(None), watch::channel(None));
        tokio::spawn(keep_saving(paths.objects.clone(), wanted, errors, waker));
        Self {
            paths,
            to_save,
            saving_error,
            trials_error: None,
            recorded: None,
            has_recorded_trials: true,
            kept_secrets: None,
            warnings: Vec::new(),
        }
    }

    /// A file that cannot be read is as none: nothing is known, and so nothing is removed.
    fn or_warn<T>(&mut self, path: PathBuf, read: impl FnOnce(&Path) -> io::Result<Option<T>>) -> Option<T> {
        read(&path).unwrap_or_else(|error| {
            let advice = "it is not used, and is written anew once the API server has been read";
            self.warnings.push(format!("cannot read {} ({error}): {advice}", path.display()));
            None
        })
    }

    pub fn load_saved(&mut self) -> Option<Saved> {
        let saved = self.or_warn(self.paths.objects.clone(), read_saved)?;
        self.to_save.send_if_modified(|last| last.replace(Arc::new(saved.clone())).is_some());
        Some(saved)
    }

    pub fn load_trials(&mut self) -> Option<Vec<Trial>> {
        self.or_warn(self.paths.trials.clone(), stored::read).map(|Trials { trials }| trials)
    }

    pub fn load_secrets(&mut self) -> Secrets {
        let stored = self.or_warn(self.paths.secrets.clone(), stored::read::<StoredSecrets>);
        let keys = |keys: BTreeMap<String, Vec<u8>>| {
            keys.into_iter().map(|(key, bytes)| (key, Secret::from(&*bytes))).collect()
        };
        stored.into_iter().flat_map(|stored| stored.secrets).map(|(name, bytes)| (name, keys(bytes))).collect()
    }

    /// Another thread writes them, so that a slow disk holds up no repair.
    pub fn save(&mut self, saved: Saved) {
        self.warnings.clear();
        self.to_save.send_if_modified(|last| {
            let is_new = last.as_deref() != Some(&saved);
            *last = Some(Arc::new(saved));
            is_new
        });
    }

    pub fn record_trials(&mut self, rollback: &Rollback) {
        if self.recorded.replace(rollback.revision()) == Some(rollback.revision()) {
            return;
        }
        // A start with no saved objects may put every route on trial, and those far from the server are not worth it.
        let worth_it = rollback.trials().filter(|trial| trial.is_edit() || trial.suspicion > Suspicion::Remote);
        let (trials, path) = (Vec::from_iter(worth_it.cloned()), &self.paths.trials);
        let outcome = match (std::mem::replace(&mut self.has_recorded_trials, !trials.is_empty()), trials.is_empty()) {
            (false, true) => return,
            (true, true) if !path.exists() => Ok(()),
            (true, true) => stored::remove(path),
            (_, false) => stored::write(path, &Trials { trials }, Protection::Private),
        };
        self.trials_error = outcome.err().map(|error| {
            format!("cannot write {} ({error}), so a restart would forget an undo: set --state-dir", path.display())
        });
    }

    /// Only where the state folder is in memory. Elsewhere a restart waits for the API server.
    pub fn keep_secrets(&mut self, secrets: Secrets) {
        if self.kept_secrets.as_ref() == Some(&secrets) {
            return;
        }
        let (secrets, path) = (self.kept_secrets.insert(secrets), &self.paths.secrets);
        let system = path.ancestors().skip(1).find_map(|folder| statfs(folder).ok());
        let exposed = |keys: &BTreeMap<String, Secret>| {
            keys.iter().map(|(key, secret)| (key.clone(), secret.expose().to_vec())).collect()
        };
        let outcome = match system.is_some_and(|system| system.filesystem_type() == TMPFS_MAGIC) {
            true if !secrets.is_empty() => {
                let secrets = secrets.iter().map(|(name, keys)| (name.clone(), exposed(keys))).collect();
                stored::write(path, &StoredSecrets { secrets }, Protection::Private)
            }
            _ => stored::remove(path),
        };
        if let Err(error) = outcome {
            tracing::debug!("cannot update {}: {error}", path.display());
        }
    }

    /// Routing goes on without these files, so they leave the node ready.
    pub fn advisories(&self) -> impl Iterator<Item = String> {
        self.saving_error.borrow().clone().into_iter().chain(self.trials_error.clone())
    }
}

async fn keep_saving(
    path: PathBuf,
    mut wanted: watch::Receiver<Option<Arc<Saved>>>,
    errors: watch::Sender<Option<String>>,
    waker: Waker,
) {
    loop {
        match timeout(RETRY_SAVING, wanted.changed()).await {
            Ok(Err(_)) => return,
            Err(_) if errors.borrow().is_none() => continue,
            _ => {}
        }
        let (Some(saved), file) = (wanted.borrow_and_update().clone(), path.clone()) else { continue };
        let started = Instant::now();
        let outcome =
            spawn_blocking(move || write_saved(&file, &saved)).await.unwrap_or_else(|error| Err(error.into()));
        let error = outcome.err().map(|error| {
            format!(
                "cannot save the objects in {} ({error}), so a restart would wait for the API server: make its folder \
                 writable, or set --saved-dir",
                path.display()
            )
        });
        if errors.send_replace(error) != *errors.borrow() {
            waker.wake();
        }
        // Under a stream of edits, this keeps a large file from taking all of a core or a disk.
        sleep(started.elapsed() * 4).await;
    }
}

#[cfg(test)]
mod tests;
