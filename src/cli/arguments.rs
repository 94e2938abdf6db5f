//! Commands and flags.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ColorChoice, Parser, Subcommand, ValueEnum};

use super::Failure;
use super::import::ImportSource;
use super::values::{duration, label, route_protocol, socket_address};
use crate::agent::{Dataplane, StorePaths};
use crate::api::{Address, DeviceName, Node};
use crate::kernel::DEFAULT_PROTOCOL;
use crate::source::{NodeFlags, Safeguard};

const EXIT_CODES: &str =
    "Exit codes: 0 done; 1 some object is not ready; 2 bad input or usage, and nothing was changed.";

/// Turns Kubernetes objects into Linux forwarding state: routes, BGP, SRv6, MPLS, SIIT-DC and one-way links.
#[derive(Parser)]
#[command(name = "fibula", version, after_help = EXIT_CODES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// The format of the log, on standard error
    #[arg(long, global = true, value_name = "FORMAT", env = "FIBULA_LOG_FORMAT", default_value = "text")]
    pub log_format: Format,
    /// When to use colour. NO_COLOR turns `auto` off
    #[arg(long, global = true, value_name = "WHEN", default_value = "auto")]
    pub color: ColorChoice,
}

#[derive(Subcommand)]
pub enum Command {
    /// Keep this node in line with the cluster, or with files as they change
    #[command(
        after_help = "Examples:\n  fibula agent --node-name relay\n  fibula agent -f /etc/fibula --metrics-address 127.0.0.1:9213"
    )]
    Agent(AgentArguments),
    /// Sum the nodes' reports into each object's status
    #[command(after_help = "Examples:\n  fibula controller --namespace fibula-system")]
    Controller {
        #[command(flatten)]
        namespace: Namespace,
        /// How long a standby waits for a silent leader
        #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = duration)]
        lease_duration: Duration,
        /// Also give IPv4 addresses to the Services that name an IPv4Pool
        #[arg(long)]
        services: bool,
        #[command(flatten)]
        metrics: MetricsAddress,
    },
    /// Make this node match the files once. What Fibula made and they no longer list is removed
    #[command(
        after_help = "Examples:\n  fibula apply -f routes.yaml\n  fibula apply -f network/ --node-label role=border-relay\n  fibula apply -f routes.yaml --revert-after 60s"
    )]
    Apply {
        #[command(flatten)]
        files: Files,
        #[command(flatten)]
        node: NodeArguments,
        #[command(flatten)]
        kernel: KernelArguments,
        #[command(flatten)]
        format: FormatArgument,
        #[command(flatten)]
        force: Force,
        /// Return at once, and undo the changes after this long unless `fibula confirm` is run
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        revert_after: Option<Duration>,
    },
    /// Keep what `apply --revert-after` changed
    #[command(after_help = "Examples:\n  fibula confirm")]
    Confirm,
    /// Print what `apply` would change
    #[command(after_help = "Examples:\n  fibula plan -f network/ --exit-code")]
    Plan {
        #[command(flatten)]
        files: Files,
        #[command(flatten)]
        node: NodeArguments,
        #[command(flatten)]
        kernel: KernelArguments,
        #[command(flatten)]
        format: FormatArgument,
        /// Exit with 1 if anything would change, or if an object cannot become ready
        #[arg(long)]
        exit_code: bool,
    },
    /// Check objects, and conflicts between them, with no root, kernel or cluster
    #[command(after_help = "Examples:\n  fibula validate -f network/\n  fibula validate -f - -o json")]
    Validate {
        #[command(flatten)]
        files: Files,
        #[command(flatten)]
        node: NodeArguments,
        #[command(flatten)]
        format: FormatArgument,
    },
    /// Say how each object is doing on this node
    #[command(after_help = "Examples:\n  fibula status -o json\n  fibula status -f network/")]
    Status {
        #[command(flatten)]
        format: FormatArgument,
        #[command(flatten)]
        from: AskArguments,
    },
    /// Print one of this node's tables
    #[command(
        after_help = "Examples:\n  fibula show peers\n  fibula show routes 203.0.113.1\n  fibula show advertised\n  fibula show topology -o mermaid"
    )]
    Show {
        topic: Topic,
        /// For routes, only those that cover this prefix or address, or lie within it. For advertised, a peer's name
        #[arg(value_name = "PREFIX|PEER")]
        prefix: Option<String>,
        /// The output's format. Only the topology can be drawn, and its text is Graphviz
        #[arg(short, long, value_name = "FORMAT", default_value = "text")]
        output: ShowFormat,
        #[command(flatten)]
        from: AskArguments,
    },
    /// Move the traffic that BGP draws to this node elsewhere, and return once its routes are withdrawn
    #[command(after_help = "Examples:\n  fibula drain")]
    Drain,
    /// Announce this node's routes again after `fibula drain`
    #[command(after_help = "Examples:\n  fibula undrain")]
    Undrain,
    /// End a BGP session, and start it again at once
    #[command(after_help = "Examples:\n  fibula reset peer tor-a")]
    Reset {
        what: Resettable,
        /// The name of a peer or a range in the BGPSpeaker
        name: String,
    },
    /// Say what would happen to a packet, and which objects cause it
    #[command(
        after_help = "Examples:\n  fibula explain 203.0.113.2 192.0.2.1\n  fibula explain 2001:db8:1::2 2001:db8:2::2 --protocol tcp --destination-port 5201\n  fibula explain --label 100 --input-device eth0"
    )]
    Explain {
        #[command(flatten)]
        packet: PacketArguments,
        #[command(flatten)]
        format: FormatArgument,
        #[command(flatten)]
        from: AskArguments,
    },
    /// Say what this kernel and host lack or have set against Fibula. It changes nothing
    #[command(after_help = "Examples:\n  fibula doctor")]
    Doctor {
        #[command(flatten)]
        kernel: KernelArguments,
        #[command(flatten)]
        format: FormatArgument,
    },
    /// Remove everything that Fibula made in this network namespace
    #[command(after_help = "Examples:\n  fibula cleanup")]
    Cleanup {
        #[command(flatten)]
        kernel: KernelArguments,
        #[command(flatten)]
        format: FormatArgument,
        #[command(flatten)]
        node: NodeName,
        #[command(flatten)]
        saved: SavedFolder,
        /// Then wait for a signal, as a DaemonSet's pod must
        #[arg(long)]
        stay: bool,
    },
    /// Print the objects that do what Jool, Tayga or hand-made routes do now. It changes nothing
    #[command(after_help = "Examples:\n  fibula import tayga tayga.conf\n  fibula import kernel")]
    Import {
        #[command(subcommand)]
        from: ImportSource,
    },
    /// Print the CustomResourceDefinitions
    #[command(after_help = "Examples:\n  fibula crds\n  fibula crds -o json-schema")]
    Crds {
        /// Write a file for each into this folder instead
        #[arg(long, value_name = "FOLDER", conflicts_with = "output")]
        output_dir: Option<PathBuf>,
        /// The output's format
        #[arg(short, long, value_name = "FORMAT", default_value = "yaml")]
        output: SchemaFormat,
    },
    /// Print a shell's completions
    #[command(after_help = "Examples:\n  fibula completions bash")]
    Completions { shell: clap_complete::Shell },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum SchemaFormat {
    /// For a cluster
    Yaml,
    /// For an editor
    JsonSchema,
    /// For people
    Markdown,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Transport {
    Tcp = 6,
    Udp = 17,
}

#[derive(Args)]
pub struct PacketArguments {
    /// The packet's source address
    #[arg(required_unless_present = "label")]
    pub source: Option<Address>,
    /// The packet's destination address
    #[arg(required_unless_present = "label")]
    pub destination: Option<Address>,
    /// The MPLS label that it arrives with, in place of addresses
    #[arg(long, conflicts_with = "source")]
    pub label: Option<u32>,
    /// The device that it arrives on [default: the one that leads to its source]
    #[arg(long, value_name = "DEVICE")]
    pub input_device: Option<DeviceName>,
    /// Its transport protocol
    #[arg(long, ignore_case = true)]
    pub protocol: Option<Transport>,
    /// Its source port
    #[arg(long, value_name = "PORT", requires = "protocol")]
    pub source_port: Option<u16>,
    /// Its destination port
    #[arg(long, value_name = "PORT", requires = "protocol")]
    pub destination_port: Option<u16>,
    /// The user who sends it from this node [default: root]
    #[arg(long)]
    pub uid: Option<u32>,
    /// Its firewall mark
    #[arg(long)]
    pub mark: Option<u32>,
}

#[derive(Args)]
pub struct MetricsAddress {
    /// Serve /metrics, /healthz and /readyz here, like [::1]:9213 [default: nowhere]
    #[arg(long, value_name = "ADDRESS", value_parser = socket_address)]
    pub metrics_address: Option<SocketAddr>,
}

#[derive(Args)]
pub struct AgentArguments {
    /// Follow these files or folders instead of a cluster
    #[arg(short = 'f', long = "filename", value_name = "PATH", num_args = 1..)]
    pub paths: Vec<PathBuf>,
    #[command(flatten)]
    pub node: NodeArguments,
    #[command(flatten)]
    pub kernel: KernelArguments,
    #[command(flatten)]
    pub force: Force,
    #[command(flatten)]
    pub namespace: Namespace,
    #[command(flatten)]
    pub saved: SavedFolder,
    /// How often to tell the cluster that this agent is alive. After four missed, the node is not ready
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration)]
    pub heartbeat: Duration,
    /// How often to read the whole kernel again, in case an event was missed
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = duration)]
    pub resync: Duration,
    #[command(flatten)]
    pub metrics: MetricsAddress,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Topic {
    /// The translator's address mappings
    Mappings,
    /// BGP sessions
    Peers,
    /// BGP routes and mappings that were not taken, and why
    Ignored,
    /// Static and BGP routes, and which are in use
    Routes,
    /// What BGP sends to each peer
    Advertised,
    /// This node's hops of label-switched paths, with their counters
    Lsps,
    /// The leases of dynamic one-way links
    Leases,
    /// The paths that this node has computed for SRv6 routes
    Paths,
    /// The SRv6 nodes and links, with their use and the paths over them
    Topology,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Resettable {
    /// The sessions with one BGP peer
    Peer,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum ShowFormat {
    Text,
    Json,
    #[value(alias = "graphviz")]
    Dot,
    Mermaid,
}

#[derive(Args)]
pub struct Files {
    /// Files, folders (with their subfolders) or - for standard input. Together they are the whole desired state
    #[arg(short = 'f', long = "filename", value_name = "PATH", required = true, num_args = 1..)]
    pub paths: Vec<PathBuf>,
}

/// Whom to ask: the agent, or else the kernel beside some files.
#[derive(Args)]
#[command(next_help_heading = "With no agent")]
pub struct AskArguments {
    /// Compare the kernel with this file or folder instead of asking the agent. Repeat it for several
    #[arg(short = 'f', long = "filename", value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    #[command(flatten)]
    pub node: NodeArguments,
    #[command(flatten)]
    pub kernel: KernelArguments,
}

#[derive(Args)]
pub struct Force {
    /// Go on although the files hold an empty list from kubectl, or a --node-label or --node-name was left out
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct Namespace {
    /// The namespace of the Leases, the same for agents and controllers [default: the pod's, or the kubeconfig's]
    #[arg(long, env = "POD_NAMESPACE")]
    pub namespace: Option<String>,
}

#[derive(Args)]
pub struct SavedFolder {
    /// Where an agent saves a cluster's last good objects, to start from while the API server is away
    #[arg(long, value_name = "FOLDER", env = "FIBULA_SAVED_DIR", default_value = "/var/lib/fibula")]
    saved_dir: PathBuf,
}

#[derive(Args)]
pub struct NodeName {
    /// This node's name [default: the host name]
    #[arg(long, value_name = "NAME", env = "NODE_NAME")]
    node_name: Option<String>,
}

impl NodeName {
    fn given(&self) -> Option<String> {
        self.node_name.clone().filter(|name| !name.is_empty())
    }

    pub(super) fn get(&self) -> Result<String, Failure> {
        // The kubelet lower-cases the host name too.
        let host_name = || nix::unistd::gethostname().ok().map(|name| name.to_string_lossy().to_lowercase());
        self.given().or_else(host_name).ok_or_else(|| Failure::bad_input("set --node-name"))
    }
}

#[derive(Args)]
pub struct NodeArguments {
    #[command(flatten)]
    pub name: NodeName,
    /// A label of this node, for selectors in files. Repeat it, or separate several with commas
    #[arg(long = "node-label", value_name = "KEY=VALUE", value_delimiter = ',', value_parser = label)]
    pub labels: Vec<(String, String)>,
}

impl NodeArguments {
    pub(super) fn flags(&self) -> NodeFlags {
        NodeFlags { name: self.name.given(), labels: self.labels.iter().cloned().collect() }
    }

    pub(super) fn node(&self) -> Result<Node, Failure> {
        Ok(Node { name: self.name.get()?, labels: self.flags().labels, ..Node::default() })
    }
}

#[derive(Args)]
pub struct KernelArguments {
    /// The protocol number that marks Fibula's routes and rules. Everything that carries it is Fibula's to remove
    #[arg(long, value_name = "NUMBER", env = "FIBULA_ROUTE_PROTOCOL", default_value_t = DEFAULT_PROTOCOL, value_parser = route_protocol)]
    route_protocol: u8,
    /// Where to remember the sysctls that were changed, so that they can be restored
    #[arg(long, value_name = "FOLDER", env = "FIBULA_STATE_DIR", default_value = "/run/fibula")]
    pub state_dir: PathBuf,
    /// The most mappings that the translator holds. Unused room takes no memory
    #[arg(long, value_name = "NUMBER", default_value = "1000000", value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    max_mappings: u32,
}

impl KernelArguments {
    pub(super) fn open(&self, has_agent: bool) -> Result<Dataplane, Failure> {
        Dataplane::open(self.route_protocol, &self.state_dir, self.max_mappings, has_agent).map_err(cannot_start)
    }

    pub(super) fn store(&self, saved: &SavedFolder, node: &NodeName) -> Result<StorePaths, Failure> {
        StorePaths::new(&saved.saved_dir, &self.state_dir, &node.get()?, self.route_protocol).map_err(cannot_start)
    }

    pub(super) fn safeguard(&self, node: Node, flags: NodeFlags, is_forced: bool) -> Result<Safeguard, Failure> {
        Safeguard::open(node, flags, is_forced, &self.state_dir, self.route_protocol).map_err(cannot_start)
    }
}

fn cannot_start(error: crate::kernel::Error) -> Failure {
    Failure::bad_input(format_args!("cannot start: {error}"))
}

#[derive(Args)]
pub struct FormatArgument {
    /// The output's format
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub output: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_examples_that_parse() {
        for command in Arguments::command().get_subcommands() {
            let examples = command.get_after_help().expect("a command has no example").to_string();
            for example in examples.lines().skip(1) {
                assert_eq!(example.split_whitespace().nth(1), Some(command.get_name()));
                Arguments::try_parse_from(example.split_whitespace())
                    .unwrap_or_else(|error| panic!("{example}: {error}"));
            }
        }
    }
}
