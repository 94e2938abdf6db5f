//! Reading the paths given with `-f`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

pub use super::loaded::Loaded;
use super::manifest::{self, Manifest};
use super::syntax::{MAX_BYTES, Message};

pub const STDIN: &str = "-";
const ENDINGS: [&str; 3] = [".yaml", ".yml", ".json"];
/// Unlike `.bak` or `.disabled`, nobody gives a file one of these to have it skipped.
const MISTAKEN_ENDINGS: [&str; 8] =
    [".yaml.txt", ".yml.txt", ".json.txt", ".yam", ".ymal", ".yalm", ".jsonl", ".ndjson"];
const F_SETSIG: libc::c_int = 10;

/// The files to read, and the folders in which a change could alter them.
#[derive(Default)]
pub struct Listing {
    pub files: Vec<PathBuf>,
    pub folders: BTreeSet<PathBuf>,
    faults: Vec<String>,
    warnings: Vec<String>,
    seen: BTreeSet<PathBuf>,
}

impl Listing {
    pub fn of(paths: &[PathBuf]) -> Self {
        let mut listing = Self::default();
        for path in paths {
            listing.folders.extend(std::path::absolute(path).ok().and_then(|path| Some(path.parent()?.to_owned())));
            listing.add(path, true);
        }
        listing
    }

    fn add(&mut self, path: &Path, is_named: bool) {
        if let Err(error) = self.try_add(path, is_named) {
            self.faults.push(format!("{}: {error}", path.display()));
        }
    }

    fn try_add(&mut self, path: &Path, is_named: bool) -> io::Result<()> {
        let is_manifest = has_ending(path, &ENDINGS);
        // Hidden names are editors' drafts, .git, and the insides of a mounted ConfigMap.
        let is_hidden = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        if !is_named && (is_hidden || !(is_manifest || path.is_dir())) {
            if !is_hidden && has_ending(path, &MISTAKEN_ENDINGS) {
                let advice = "is skipped: to have it read, end its name in .yaml, .yml or .json";
                self.warnings.push(format!("{}: {advice}", path.display()));
            }
            return Ok(());
        }
        // Standard input and a shell's `<(command)` have no place in any folder.
        if is_named
            && (path == Path::new(STDIN) || fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir()))
        {
            self.files.push(path.to_owned());
            return Ok(());
        }
        let real = fs::canonicalize(path)?;
        if !self.seen.insert(real.clone()) {
            return Ok(());
        }
        if real.is_file() {
            self.folders.extend(real.parent().map(Path::to_owned));
            self.files.push(path.to_owned());
            return Ok(());
        }
        self.folders.insert(real);
        let children: BTreeSet<PathBuf> =
            fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
        for child in children {
            self.add(&child, false);
        }
        Ok(())
    }

    pub fn has_faults(&self) -> bool {
        !self.faults.is_empty()
    }

    pub fn load(&self) -> Loaded {
        let names: Vec<_> = self
            .files
            .iter()
            .map(|path| if path == Path::new(STDIN) { "standard input".into() } else { path.to_string_lossy() })
            .collect();
        let manifests = self.files.iter().map(|path| match read(path) {
            Ok(bytes) => manifest::parse(&bytes),
            Err(error) => Manifest { faults: vec![Message::new(None, error)], ..Manifest::default() },
        });
        let listed = Loaded { faults: self.faults.clone(), warnings: self.warnings.clone(), ..Loaded::default() };
        listed.with(names.iter().map(AsRef::as_ref).zip(manifests))
    }
}

fn has_ending(path: &Path, endings: &[&str]) -> bool {
    let name = path.as_os_str().as_encoded_bytes().to_ascii_lowercase();
    endings.iter().any(|ending| name.ends_with(ending.as_bytes()))
}

/// Reads up to one byte more than the limit, so that the parser can refuse it.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let reader: Box<dyn Read> =
        if path == Path::new(STDIN) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    reader.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Whether some process has the file open for writing. The first half of a manifest is often valid
/// YAML, and this is the only way to know it. A read lease is refused in exactly that case.
pub fn is_being_written(path: &Path) -> bool {
    let Ok(file) = File::open(path) else { return false };
    // SAFETY: both commands take a plain number. The lease ends with `file`, and should a writer
    // break it before then, the signal chosen here is one that is ignored.
    let refused = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
            && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) != 0
    };
    refused && io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN)
}
