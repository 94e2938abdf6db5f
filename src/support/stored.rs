//! JSON files that say which format they have, and are replaced in one step.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

#[derive(Deserialize)]
struct Header {
    format: u32,
}

#[derive(Serialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    contents: T,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protection {
    /// Anyone may read it.
    Public,
    /// Only its owner may.
    Private,
    /// Private, and whole after a power cut too.
    Durable,
}

/// None if there is no such file. A damaged one is an error of the kind `InvalidData`.
pub fn read<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read?,
    };
    let damaged = |error: serde_json::Error| io::Error::new(ErrorKind::InvalidData, error);
    match serde_json::from_slice::<Header>(&bytes).map_err(damaged)?.format {
        FORMAT => serde_json::from_slice(&bytes).map(Some).map_err(damaged),
        format => Err(io::Error::other(format!("format {format} needs a newer Fibula"))),
    }
}

pub fn write(path: &Path, contents: &impl Serialize, protection: Protection) -> io::Result<()> {
    let (folder, draft) = (path.parent().unwrap_or(Path::new(".")), path.with_extension("draft"));
    let folder_mode = if protection == Protection::Durable { 0o700 } else { 0o755 };
    DirBuilder::new().recursive(true).mode(folder_mode).create(folder)?;
    // One that a crash left might have another mode.
    remove(&draft)?;
    let mode = if protection == Protection::Public { 0o666 } else { 0o600 };
    let mut file = File::options().write(true).create_new(true).mode(mode).open(&draft)?;
    file.write_all(&serde_json::to_vec(&Versioned { format: FORMAT, contents })?)?;
    if protection != Protection::Durable {
        return fs::rename(draft, path);
    }
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(folder)?.sync_all()
}

pub fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
