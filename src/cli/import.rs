//! `fibula import`.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use super::arguments::{KernelArguments, NodeName};
use super::{Failure, Outcome, output};
use crate::import::{self, Imported};
use crate::source::{self, Message};

#[derive(Subcommand)]
pub enum ImportSource {
    /// SIIT Jool's JSON, or what `jool_siit eamt display --csv` prints
    Jool(ImportFile),
    /// tayga.conf
    Tayga(ImportFile),
    /// The routes, rules, SIDs and MPLS labels that were made by hand on this node
    Kernel {
        #[command(flatten)]
        node: NodeName,
        #[command(flatten)]
        kernel: KernelArguments,
    },
}

#[derive(Args)]
pub struct ImportFile {
    /// The file, or - for standard input
    #[arg(value_name = "FILE")]
    path: PathBuf,
    /// The one node that translates [default: every node]
    #[arg(long, value_name = "NAME")]
    node_name: Option<String>,
}

pub(super) fn run(from: &ImportSource) -> Result<Outcome, Failure> {
    match from {
        ImportSource::Jool(file) => from_file(&file.path, |text| import::from_jool(text, file.node_name.as_deref())),
        ImportSource::Tayga(file) => from_file(&file.path, |text| import::from_tayga(text, file.node_name.as_deref())),
        ImportSource::Kernel { node, kernel } => {
            let survey = kernel.open(false)?.context().kernel.survey().map_err(Failure::not_ready)?;
            print(import::from_kernel(&survey, &node.get()?), None)
        }
    }
}

fn from_file(path: &Path, import: impl FnOnce(&str) -> Imported) -> Result<Outcome, Failure> {
    let name = if path == "-" { "standard input".into() } else { path.to_string_lossy() };
    let bytes = source::files::read(path).map_err(|error| Failure::bad_input(format_args!("{name}: {error}")))?;
    let text = source::decode(&bytes).map_err(|error| Failure::bad_input(placed(&error, Some(&name))))?;
    print(import(&text), Some(&name))
}

fn placed(Message { line, text }: &Message, file: Option<&str>) -> String {
    match (file, line) {
        (Some(file), Some(line)) => format!("{file}:{line}: {text}"),
        (Some(file), None) => format!("{file}: {text}"),
        (None, _) => text.clone(),
    }
}

fn print(imported: Imported, file: Option<&str>) -> Result<Outcome, Failure> {
    if !imported.errors.is_empty() {
        let messages = imported.errors.iter().map(|error| placed(error, file)).collect();
        return Err(Failure { outcome: Outcome::BadInput, messages });
    }
    // One at a time, because a long list of them would be cut short.
    for warning in &imported.warnings {
        output::warnings(&[placed(warning, file)]);
    }
    // An empty file would look half written.
    let mut text = "# Made by `fibula import`.\n".to_owned();
    for object in &imported.objects {
        text += &format!("---\n{}", serde_saphyr::to_string(object).map_err(Failure::not_ready)?);
    }
    output::lines(text.lines());
    Ok(Outcome::Done)
}
