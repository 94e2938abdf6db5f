//! Running Fibula on a host, from files.

use std::path::PathBuf;

use serde_json::Value;

use super::{Daemon, Host, Monitor, Ran, assert_contains, eventually, repository};

pub const FIBULA: &str = env!("CARGO_BIN_EXE_fibula");
/// Runs a command with only what the chart and the systemd unit grant.
pub const CAPABILITIES: &str = "setpriv --no-new-privs --bounding-set -all,+net_admin,+bpf,+net_raw,+net_bind_service";
/// A manifest that asks for nothing.
pub const NOTHING: &str = "{apiVersion: v1, kind: List, items: []}";

/// One YAML document. `spec` is the inside of a flow map.
pub fn object(kind: &str, name: &str, spec: &str) -> String {
    let spec = spec.replace('\n', " ");
    format!("---\napiVersion: fibula.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n")
}

/// A Secret whose one key is `key`.
pub fn secret(name: &str, value: &str) -> String {
    format!("---\napiVersion: v1\nkind: Secret\nmetadata: {{name: {name}}}\nstringData: {{key: {value}}}\n")
}

impl Host {
    pub fn fibula(&self, arguments: &str, input: &str) -> Ran {
        self.feed(&format!("{FIBULA} {arguments}"), input)
    }

    /// Runs each `$ command` of a page's transcript in the repository, and compares all that they print.
    #[track_caller]
    pub fn assert_transcript(&self, transcript: &str) {
        let commands = transcript.lines().filter_map(|line| line.strip_prefix("$ "));
        let replay = |command: &str| {
            let script = format!("cd {}; fibula() {{ {FIBULA} \"$@\"; }}; exec 2>&1; {command}", repository("."));
            format!("$ {command}\n{}", self.feed("bash", &script).stdout)
        };
        // A process's number is the one thing that differs from run to run.
        let masked =
            |text: &str| text.split("`kill ").map(|part| part.trim_start_matches(char::is_numeric)).collect::<String>();
        let printed: String = commands.map(replay).collect();
        assert!(masked(printed.trim_end()) == masked(transcript), "the page should say:\n{printed}");
    }

    pub fn try_apply(&self, manifest: &str) -> Ran {
        self.fibula("apply -f -", manifest)
    }

    /// Applies a manifest, which must come out ready, and checks that a second pass writes nothing.
    #[track_caller]
    pub fn apply(&self, manifest: &str) {
        self.try_apply(manifest).exits(0);
        let monitor = Monitor::start(self);
        assert_contains(&self.try_apply(manifest).exits(0), "No changes.");
        monitor.assert_silent();
    }

    #[track_caller]
    pub fn cleanup(&self) {
        self.fibula("cleanup", "").exits(0);
    }

    /// Starts an agent on a manifest, and waits until all of it is ready.
    #[track_caller]
    pub fn agent(&self, manifest: &str) -> Agent<'_> {
        let agent = self.start_agent(manifest, "");
        agent.until_ready();
        agent
    }

    pub fn start_agent(&self, manifest: &str, flags: &str) -> Agent<'_> {
        let file = self.folder.path().join("objects.yaml");
        std::fs::write(&file, manifest).unwrap();
        self.agent_with(&format!("-f {} {flags}", file.display()))
    }

    pub fn agent_with(&self, arguments: &str) -> Agent<'_> {
        self.agent_of(FIBULA, arguments)
    }

    /// Starts the agent of any build of Fibula.
    pub fn agent_of(&self, program: &str, arguments: &str) -> Agent<'_> {
        Agent {
            program: program.to_owned(),
            ..Agent::running(self, self.start(&format!("{program} agent {arguments}")))
        }
    }
}

pub struct Agent<'a> {
    pub host: &'a Host,
    pub file: PathBuf,
    pub daemon: Daemon,
    /// An agent answers only a command line of its own version.
    pub program: String,
}

impl<'a> Agent<'a> {
    pub fn running(host: &'a Host, daemon: Daemon) -> Self {
        Self { host, file: host.folder.path().join("objects.yaml"), daemon, program: FIBULA.to_owned() }
    }

    /// Stops it, and starts this build's on the same manifest.
    #[track_caller]
    pub fn restart(&mut self) {
        self.daemon.stop();
        *self = self.host.agent_with(&format!("-f {}", self.file.display()));
        self.until_ready();
    }

    /// Replaces the manifest atomically.
    pub fn edit(&self, manifest: &str) {
        let draft = self.file.with_file_name(".draft");
        std::fs::write(&draft, manifest).unwrap();
        std::fs::rename(draft, &self.file).unwrap();
    }

    /// Runs a command of the agent's own build beside it.
    pub fn ask(&self, arguments: &str) -> Ran {
        self.host.try_run(&format!("{} {arguments}", self.program))
    }

    /// The agent answers only once it has dealt with every kernel event so far.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.until_status("the agent answers", |_| true)
    }

    #[track_caller]
    pub fn until_status(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(what, || {
            let ran = self.ask("status -o json");
            serde_json::from_str(&ran.stdout).ok().filter(&holds).ok_or(ran.stdout + &ran.stderr)
        })
    }

    #[track_caller]
    pub fn until_ready(&self) {
        self.until_status("everything is ready", |status| status["ready"] == true);
    }

    /// Waits until an object is `Ready` or has some other reason, and returns its message.
    #[track_caller]
    pub fn until_object(&self, name: &str, reason: &str) -> String {
        let find = |status: &Value| status["objects"].as_array()?.iter().find(|object| object["name"] == name).cloned();
        let status = self.until_status(&format!("{name} is {reason}"), |status| {
            find(status).is_some_and(|object| object["reason"].as_str().unwrap_or("Ready") == reason)
        });
        find(&status).unwrap()["message"].as_str().unwrap_or_default().to_owned()
    }

    #[track_caller]
    pub fn until_warning(&self, wanted: &str) {
        self.until_status(&format!("it warns of {wanted:?}"), |status| status["warnings"].to_string().contains(wanted));
    }
}
