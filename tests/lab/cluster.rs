//! A real etcd and API server, in a namespace of their own.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU16, Ordering};
use std::{env, fs};

use serde_json::{Value, json};

use super::{Agent, CAPABILITIES, Daemon, FIBULA, Host, Ran, eventually, repository, until, until_contains, wire};

const ACCOUNTS: [&str; 2] = ["fibula-agent", "fibula-controller"];

pub fn program(name: &str) -> String {
    let folders = env::var("KUBEBUILDER_ASSETS").into_iter().chain([super::cache("bin")]);
    folders.map(|folder| format!("{folder}/{name}")).find(|path| Path::new(path).exists()).unwrap_or(name.to_owned())
}

pub struct Cluster {
    pub api_server: Daemon,
    etcd: Daemon,
    /// It has the bridge `control`, which nodes join.
    pub host: Host,
    next_address: AtomicU16,
    server_flags: String,
}

impl Cluster {
    pub const ADDRESS: &str = "2001:db8:ffff::1";

    /// A cluster with Fibula's CRDs and roles.
    pub fn start() -> Self {
        Self::start_with("")
    }

    /// With more flags for its API server.
    pub fn start_with(flags: &str) -> Self {
        let cluster = Self::start_bare_with(flags);
        cluster.install(&repository("."));
        cluster
    }

    /// Installs or upgrades the CRDs and roles, from a folder with Fibula's source.
    pub fn install(&self, source: &str) {
        self.kubectl().run(&format!("apply --validate=false -f {source}/crds -f {source}/manifests/rbac.yaml"));
        self.kubectl().run("wait --for=condition=Established crd --all");
    }

    /// Gives the controller the roles that the chart adds with `services.enabled`.
    pub fn allow_services(&self) {
        let render = "template fibula charts/fibula --namespace fibula-system --set services.enabled=true --show-only templates/rbac.yaml";
        let mut helm = std::process::Command::new(repository("tests/setup/helm"));
        self.kubectl().apply(&super::run(helm.current_dir(repository(".")).args(render.split(' ')), "").exits(0));
    }

    pub fn services_controller(&self) -> Daemon {
        self.controller_with("--lease-duration 6s --services")
    }

    pub fn start_bare() -> Self {
        Self::start_bare_with("")
    }

    fn start_bare_with(flags: &str) -> Self {
        let (host, etcd) = Self::start_etcd();
        let tokens =
            ACCOUNTS.map(|account| format!("{account},system:serviceaccount:fibula-system:{account},{account}\n"));
        fs::write(host.folder.path().join("tokens"), tokens.concat() + "admin,admin,admin,system:masters\n").unwrap();
        let policy = json!({"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "omitStages": ["RequestReceived"], "rules": [
            {"level": "Metadata", "verbs": ["create", "update", "patch", "delete"], "namespaces": ["", "fibula-system"]},
            {"level": "Metadata", "users": ["system:serviceaccount:fibula-system:fibula-agent"]},
        ]});
        fs::write(host.folder.path().join("audit.json"), policy.to_string()).unwrap();
        let cluster = Self {
            api_server: Self::start_api_server(&host, flags),
            etcd,
            host,
            next_address: AtomicU16::new(2),
            server_flags: flags.to_owned(),
        };
        cluster.until_serving();
        cluster
    }

    /// Today's CRD server, which has CEL and strict field checks but nothing else.
    pub fn start_crd_server() -> Self {
        Self::start_crd_server_with(|host| (Kubectl(host).config("admin"), ",ValidatingAdmissionPolicy"))
    }

    /// `main_server` gives a kubeconfig for the server that would hold its policies, and more plugins to disable.
    pub fn start_crd_server_with(main_server: impl FnOnce(&Host) -> (PathBuf, &'static str)) -> Self {
        let (host, etcd) = Self::start_etcd();
        let folder = host.folder.path().display();
        let (kubeconfig, disabled) = main_server(&host);
        let api_server = host.start(&format!(
            "{} --etcd-servers http://127.0.0.1:2379 --cert-dir {folder} --bind-address {} --secure-port 6443 --client-ca-file {folder}/admin.crt
            --kubeconfig {config} --authentication-kubeconfig {config} --authorization-kubeconfig {config} --authentication-skip-lookup
            --enable-priority-and-fairness=false --disable-admission-plugins
            NamespaceLifecycle,MutatingAdmissionWebhook,ValidatingAdmissionWebhook,MutatingAdmissionPolicy{disabled}",
            program("apiextensions-apiserver"),
            Self::ADDRESS,
            config = kubeconfig.display(),
        ));
        let cluster = Self { api_server, etcd, host, next_address: AtomicU16::new(2), server_flags: String::new() };
        until_contains("CustomResourceDefinitionList", || {
            cluster.kubectl().try_run("get --raw /apis/apiextensions.k8s.io/v1/customresourcedefinitions", "").stdout
        });
        cluster
    }

    fn start_etcd() -> (Host, Daemon) {
        let host = Host::new("control");
        host.ip(&format!(
            "link add control up type bridge mcast_snooping 0; address add {}/64 dev control nodad",
            Self::ADDRESS
        ));
        // The bridge takes its carrier from its ports, so it gets one that stays.
        host.ip("link add stay up master control type veth peer stay-peer; link set stay-peer up; link set control address 02:00:00:00:ff:01");
        let folder = host.folder.path().display();
        host.run(&format!(
            "openssl req -x509 -nodes -days 2 -newkey rsa:2048 -subj /O=system:masters/CN=admin -keyout {folder}/admin.key -out {folder}/admin.crt"
        ));
        let etcd = Self::run_etcd(&host);
        (host, etcd)
    }

    fn run_etcd(host: &Host) -> Daemon {
        let etcd = host.start(&format!(
            "{} --data-dir {}/etcd --unsafe-no-fsync --quota-backend-bytes 8000000000",
            program("etcd"),
            host.folder.path().display()
        ));
        until("etcd listens", || host.enter(|| std::net::TcpStream::connect("127.0.0.1:2379").is_ok()));
        etcd
    }

    pub fn back_up_etcd(&self) {
        self.etcd.freeze();
        self.host.run(&format!("cp -a {0}/etcd {0}/backup", self.host.folder.path().display()));
        self.etcd.thaw();
    }

    pub fn restore_etcd(&mut self) {
        self.api_server.kill();
        self.etcd.kill();
        let folder = self.host.folder.path();
        fs::remove_dir_all(folder.join("etcd"))
            .and_then(|()| fs::rename(folder.join("backup"), folder.join("etcd")))
            .unwrap();
        self.etcd = Self::run_etcd(&self.host);
        self.restart_api_server();
    }

    /// Drops the API server's packets at its own end, where no change on a node could be the cause.
    pub fn silence(&self) {
        self.host.nft("table inet outage { chain input { type filter hook input priority 0; iif control tcp dport 6443 drop; }; }");
    }

    pub fn end_silence(&self) {
        self.host.nft("delete table inet outage");
    }

    fn start_api_server(host: &Host, flags: &str) -> Daemon {
        let (folder, address) = (host.folder.path().display(), Self::ADDRESS);
        host.start(&format!(
            "{} --etcd-servers http://127.0.0.1:2379 --cert-dir {folder} --bind-address {address} --advertise-address {address} --secure-port 6443
            --endpoint-reconciler-type none --service-cluster-ip-range 2001:db8:fffe::/112 --token-auth-file {folder}/tokens --authorization-mode RBAC
            --service-account-key-file {folder}/admin.key --service-account-signing-key-file {folder}/admin.key --service-account-issuer lab
            --audit-policy-file {folder}/audit.json --audit-log-path {folder}/audit.log {flags}",
            program("kube-apiserver"),
        ))
    }

    fn until_serving(&self) {
        until("the API server is ready", || self.kubectl().try_run("get --raw /readyz", "").stdout == "ok");
    }

    pub fn restart_api_server(&mut self) {
        self.api_server.kill();
        self.api_server = Self::start_api_server(&self.host, &self.server_flags);
        self.until_serving();
    }

    pub fn kubectl(&self) -> Kubectl<'_> {
        Kubectl(&self.host)
    }

    pub fn controller(&self) -> Daemon {
        self.controller_with("--lease-duration 6s")
    }

    pub fn controller_with(&self, flags: &str) -> Daemon {
        self.controller_of(FIBULA, flags)
    }

    pub fn controller_of(&self, program: &str, flags: &str) -> Daemon {
        self.host.start(&format!(
            "env KUBECONFIG={} {program} controller {flags}",
            self.kubectl().config("fibula-controller").display()
        ))
    }

    /// A new host on the control network, with its Node. `labels` is the inside of a flow map.
    pub fn node(&self, name: &str, labels: &str) -> Host {
        let host = Host::new(name);
        self.add(&host, labels);
        host
    }

    pub fn add(&self, host: &Host, labels: &str) {
        host.join(&self.host, self.next_address.fetch_add(1, Ordering::Relaxed));
        self.kubectl().add_nodes(&[&host.name], labels);
    }

    /// A cluster with these Nodes and a controller, for a guest to join by `tap0`.
    pub fn for_guest(nodes: &[&str]) -> (Daemon, Self) {
        let cluster = Self::start();
        cluster.host.ip("tuntap add tap0 mode tap; link set tap0 up master control");
        cluster.kubectl().add_nodes(nodes, "");
        (cluster.controller(), cluster)
    }

    /// The resource of each write that Fibula has made so far, like `staticroutes/status`.
    pub fn writes(&self) -> Vec<String> {
        self.requests(|verb| !["get", "list", "watch"].contains(&verb))
    }

    /// The same for any verbs. Only agents' reads are logged.
    pub fn requests(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let log = fs::read_to_string(self.host.folder.path().join("audit.log")).unwrap();
        let events = log
            .lines()
            .filter(|line| line.contains(r#""username":"system:serviceaccount:fibula"#))
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            // A watch is logged when it starts, and again when it ends.
            .filter(|event| (event["verb"] == "watch") == (event["stage"] == "ResponseStarted"))
            .filter(|event| event["verb"].as_str().is_some_and(&is_wanted));
        let target =
            |event: Value| ["resource", "subresource"].map(|part| event["objectRef"][part].as_str().map(str::to_owned));
        events.map(|event| target(event).into_iter().flatten().collect::<Vec<_>>().join("/")).collect()
    }
}

impl Host {
    /// In a guest: a host with a bridge `control` that leads to the cluster outside.
    pub fn guest_switch() -> Self {
        let switch = Self::new("switch");
        super::run(std::process::Command::new("ip").args(["link", "set", "eth0", "netns", &switch.path()]), "")
            .exits(0);
        switch.ip("link add control up type bridge mcast_snooping 0; link set eth0 up master control; address add 2001:db8:ffff::ff/64 dev control");
        switch
    }

    /// Connects the device `control` to the bridge of that name on `switch`.
    pub fn join(&self, switch: &Host, number: u16) {
        wire(self, &format!("control 2001:db8:ffff::{number:x}/64"), switch, &format!("port{number}"));
        switch.ip(&format!("link set port{number} master control"));
    }

    pub fn cluster_agent(&self, flags: &str) -> Agent<'_> {
        self.cluster_agent_of(FIBULA, flags)
    }

    pub fn cluster_agent_of(&self, program: &str, flags: &str) -> Agent<'_> {
        let config = Kubectl(self).config("fibula-agent");
        // On Linux 7.3 the release cannot load its translator without this.
        let extra = if program == FIBULA { "" } else { ",+perfmon" };
        let daemon =
            self.start(&format!("env KUBECONFIG={} {CAPABILITIES}{extra} {program} agent {flags}", config.display()));
        Agent { program: program.to_owned(), ..Agent::running(self, daemon) }
    }
}

/// kubectl, on any host of the control network.
#[derive(Clone, Copy)]
pub struct Kubectl<'a>(pub &'a Host);

impl Kubectl<'_> {
    pub fn config(self, user: &str) -> PathBuf {
        let folder = self.0.folder.path();
        let has_only_certificate =
            user == "admin" && folder.join("admin.crt").exists() && !folder.join("tokens").exists();
        let credentials = match has_only_certificate {
            true => json!({"client-certificate": folder.join("admin.crt"), "client-key": folder.join("admin.key")}),
            false => json!({"token": user}),
        };
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "lab",
            "clusters": [{"name": "lab", "cluster": {"server": format!("https://[{}]:6443", Cluster::ADDRESS), "insecure-skip-tls-verify": true}}],
            "users": [{"name": "lab", "user": credentials}],
            "contexts": [{"name": "lab", "context": {"cluster": "lab", "user": "lab", "namespace": "fibula-system"}}],
        });
        let path = folder.join(format!("{user}.kubeconfig"));
        if !path.exists() {
            fs::write(&path, config.to_string()).unwrap();
        }
        path
    }

    pub fn command(self) -> String {
        let (config, cache) = (self.config("admin"), self.0.folder.path().join("kubectl"));
        format!("{} --kubeconfig {} --cache-dir {}", program("kubectl"), config.display(), cache.display())
    }

    pub fn try_run(self, arguments: &str, input: &str) -> Ran {
        self.0.feed(&format!("{} {arguments}", self.command()), input)
    }

    #[track_caller]
    pub fn run(self, arguments: &str) -> String {
        self.try_run(arguments, "").exits(0)
    }

    #[track_caller]
    pub fn apply(self, manifest: &str) {
        self.try_run("apply --validate=false -f -", manifest).exits(0);
    }

    pub fn add_nodes(self, names: &[&str], labels: &str) {
        self.apply(
            &names
                .iter()
                .map(|name| {
                    format!("---\napiVersion: v1\nkind: Node\nmetadata: {{name: {name}, labels: {{{labels}}}}}\n")
                })
                .collect::<String>(),
        );
    }

    #[track_caller]
    pub fn until(self, object: &str, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("{object} {what}"), || {
            let ran = self.try_run(&format!("get {object} -o json"), "");
            serde_json::from_str(&ran.stdout).ok().filter(&holds).ok_or(ran.stdout + &ran.stderr)
        })
    }

    /// Waits until the current generation has this reason and these nodes, like `1/2`, and returns the status.
    #[track_caller]
    pub fn until_status(self, object: &str, reason: &str, nodes: &str) -> Value {
        let found = self.until(object, &format!("is {reason} with {nodes}"), |found| {
            let status = &found["status"];
            status["observedGeneration"] == found["metadata"]["generation"]
                && status["conditions"][0]["reason"] == reason
                && status["nodes"]["summary"] == nodes
        });
        found["status"].clone()
    }
}
