//! The shape of `src/`, as `docs/architecture.md` draws it.

use std::fs;
use std::path::{Path, PathBuf};

use crate::lab::{read, repository};

/// From the top. Folders on one line do not use each other.
const LAYERS: [&[&str]; 8] = [
    &["cli"],
    &["agent", "controller"],
    &["subsystems"],
    &["plan", "import"],
    &["intent", "source"],
    &["kernel", "kube"],
    &["api"],
    &["net", "support"],
];

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

fn folders_in(folder: &str) -> Vec<String> {
    let folders = entries(Path::new(&repository(folder))).filter(|path| path.is_dir());
    folders.map(|path| path.file_name().unwrap().to_str().unwrap().to_owned()).collect()
}

/// Each Rust file under a folder, less its tests, which may use anything.
fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let read = |path: PathBuf| match path.extension() {
        _ if path.file_stem().unwrap() == "tests" => Vec::new(),
        None if path.is_dir() => sources(&path),
        Some(extension) if extension == "rs" => {
            let text = fs::read_to_string(&path).unwrap();
            vec![(path, text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned())]
        }
        _ => Vec::new(),
    };
    entries(folder).flat_map(read).collect()
}

/// The name that follows each `prefix`. It is empty where a `{` follows.
fn names_after<'a>(prefix: &'a str, text: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(prefix).skip(1).map(|rest| rest.split(|letter: char| !letter.is_alphanumeric()).next().unwrap())
}

#[test]
fn a_folder_uses_only_those_below_it() {
    let depth = |folder: &str| LAYERS.iter().position(|layer| layer.contains(&folder));
    let mut faults = Vec::new();
    for folder in folders_in("src") {
        let own = depth(&folder).unwrap_or_else(|| panic!("give src/{folder} a place in LAYERS"));
        for (path, text) in sources(&Path::new(&repository("src")).join(&folder)) {
            let upward = names_after("crate::", &text).filter(|used| *used != folder && depth(used) <= Some(own));
            faults.extend(upward.map(|used| format!("{} uses crate::{used}", path.display())));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_agent_names_no_subsystem() {
    let subsystems = folders_in("src/subsystems");
    for (path, text) in sources(Path::new(&repository("src/agent"))) {
        for import in text.split("subsystems::").skip(1).map(|rest| rest.split(';').next().unwrap()) {
            let mut words = import.split(|letter: char| !letter.is_alphanumeric());
            assert_eq!(words.find(|word| subsystems.iter().any(|name| name == word)), None, "{}", path.display());
        }
    }
}

#[test]
fn the_files_that_the_guides_name_exist() {
    let text = read("docs/architecture.md") + &read("CONTRIBUTING.md");
    let is_path = |quoted: &&str| ["src/", "tests/", "charts/", "docs/"].iter().any(|top| quoted.starts_with(top));
    for path in text.split('`').skip(1).step_by(2).filter(is_path) {
        assert!(Path::new(&repository(path)).exists(), "{path}");
    }
}
