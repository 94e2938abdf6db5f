//! Following files as they change.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode};
use notify::{EventKind, RecursiveMode, Watcher};

use super::files::{Listing, Loaded, STDIN, is_being_written};
use super::{Safeguard, Sender, Update};

/// How long the files must stay the same before they are read. Editors and git take several steps to save.
const DEBOUNCE: Duration = Duration::from_millis(50);
/// A file that has vanished gets longer to come back, because taking it at its word deletes routes.
const DEBOUNCE_AFTER_LOSS: Duration = Duration::from_secs(1);
/// The net under the notifications, which some file systems do not send.
const POLL: Duration = Duration::from_secs(2);
const MAX_LOGGED_WARNINGS: usize = 50;

/// What can be seen of the files without reading them.
#[derive(Default, PartialEq)]
struct Stamp {
    files: Vec<(PathBuf, Option<[i64; 4]>)>,
    being_written: Option<PathBuf>,
    has_faults: bool,
}

impl Stamp {
    fn of(listing: &Listing) -> Self {
        let stamp = |path: &Path| {
            path.metadata().ok().map(|file| [file.ino() as i64, file.size() as i64, file.ctime(), file.ctime_nsec()])
        };
        Self {
            files: listing.files.iter().map(|path| (path.clone(), stamp(path))).collect(),
            being_written: listing.files.iter().find(|path| path.is_file() && is_being_written(path)).cloned(),
            has_faults: listing.has_faults(),
        }
    }
}

/// A handle on the thread that follows the files.
pub struct Follower {
    must_read: Arc<AtomicBool>,
    wake: mpsc::SyncSender<()>,
}

impl Follower {
    /// Sends the files' objects now and after every change, until nobody listens.
    pub fn start(paths: Vec<PathBuf>, mut safeguard: Safeguard, updates: Sender) -> std::io::Result<Self> {
        let (wake, woken) = mpsc::sync_channel(1);
        let follower = Self { must_read: Arc::default(), wake: wake.clone() };
        let must_read = follower.must_read.clone();
        std::thread::Builder::new().name("files".to_owned()).spawn(move || {
            // A stream can be read only once.
            if paths.iter().any(|path| path == Path::new(STDIN) || (path.exists() && !path.is_file() && !path.is_dir()))
            {
                return send(read(&Listing::of(&paths), &Stamp::default(), &safeguard), &mut safeguard, &updates);
            }
            follow(&paths, safeguard, &updates, Notifier::new(wake), &woken, &must_read);
        })?;
        Ok(follower)
    }

    /// Even if they look the same.
    pub fn read_again(&self) {
        self.must_read.store(true, Ordering::Relaxed);
        _ = self.wake.try_send(());
    }
}

fn follow(
    paths: &[PathBuf],
    mut safeguard: Safeguard,
    updates: &Sender,
    mut notifier: Notifier,
    woken: &mpsc::Receiver<()>,
    must_read: &AtomicBool,
) {
    let mut last: Option<Stamp> = None;
    while !updates.is_closed() {
        let listing = Listing::of(paths);
        notifier.watch(&listing.folders);
        let stamp = Stamp::of(&listing);
        if must_read.swap(false, Ordering::Relaxed) || last.as_ref() != Some(&stamp) {
            let still_there: BTreeSet<&PathBuf> = listing.files.iter().collect();
            let has_lost_file = last.iter().flat_map(|last| &last.files).any(|(path, _)| !still_there.contains(path));
            let is_steady = || Stamp::of(&Listing::of(paths)) == stamp;
            let settled_at = Instant::now() + if has_lost_file { DEBOUNCE_AFTER_LOSS } else { DEBOUNCE };
            while is_steady() && Instant::now() < settled_at {
                std::thread::sleep(DEBOUNCE);
            }
            // Checked again afterwards, so that a mixture of two versions is never used.
            let Some(outcome) = is_steady().then(|| read(&listing, &stamp, &safeguard)).filter(|_| is_steady()) else {
                continue;
            };
            send(outcome, &mut safeguard, updates);
            last = Some(stamp);
        }
        _ = woken.recv_timeout(POLL);
        // A busy neighbour in one of the folders must not keep this thread spinning.
        std::thread::sleep(DEBOUNCE / 5);
    }
}

/// An error says why the files cannot be put into effect.
fn read(listing: &Listing, stamp: &Stamp, safeguard: &Safeguard) -> Result<Loaded, String> {
    if let Some(path) = &stamp.being_written {
        return Err(format!("{} is still open for writing", path.display()));
    }
    let loaded = listing.load();
    loaded.faults.first().cloned().or_else(|| safeguard.risks(&loaded).into_iter().next()).map_or(Ok(loaded), Err)
}

fn send(outcome: Result<Loaded, String>, safeguard: &mut Safeguard, updates: &Sender) {
    let warning = |message: Option<String>| Update::Warning { subject: "files".to_owned(), message };
    let batch = match outcome {
        Ok(loaded) => {
            safeguard.remember_flags();
            for warning in loaded.warnings.iter().take(MAX_LOGGED_WARNINGS) {
                tracing::warn!("{warning}");
            }
            for fault in &loaded.invalid {
                tracing::error!("{fault}");
            }
            let everything = Update::everything(safeguard.node.clone(), loaded.objects, loaded.secrets);
            everything.into_iter().chain([warning(None)]).collect()
        }
        Err(cause) => vec![warning(Some(format!("{cause}; nothing changes until that is mended")))],
    };
    _ = updates.send(batch);
}

struct Notifier {
    watcher: Option<notify::RecommendedWatcher>,
    folders: BTreeSet<PathBuf>,
    /// Keeps the channel open when there is no watcher, so that waiting on it still waits.
    _wake: mpsc::SyncSender<()>,
}

impl Notifier {
    fn new(wake: mpsc::SyncSender<()>) -> Self {
        let sender = wake.clone();
        let watcher = notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
            let is_only_reading =
                |kind: EventKind| kind.is_access() && kind != EventKind::Access(AccessKind::Close(AccessMode::Write));
            if !event.is_ok_and(|event| is_only_reading(event.kind)) {
                _ = sender.try_send(());
            }
        });
        let watcher = watcher
            .inspect_err(|error| tracing::warn!("cannot watch the files, so they are polled every {POLL:?}: {error}"))
            .ok();
        Self { watcher, folders: BTreeSet::new(), _wake: wake }
    }

    fn watch(&mut self, folders: &BTreeSet<PathBuf>) {
        let Some(watcher) = &mut self.watcher else { return };
        for folder in self.folders.extract_if(.., |folder| !folders.contains(folder)) {
            _ = watcher.unwatch(&folder);
        }
        for folder in folders {
            if !self.folders.contains(folder) && watcher.watch(folder, RecursiveMode::NonRecursive).is_ok() {
                self.folders.insert(folder.clone());
            }
        }
    }
}
