//! A whole cluster: the control plane runs natively, and a kubelet with containerd runs in a guest.

use std::fs;
use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};

use serde_json::json;

use super::{Cluster, Daemon, Host, Kubectl, cache, program, repository, until};

const SHELL_PORT: u16 = 7000;

pub struct ControlPlane {
    _daemons: [Daemon; 2],
    pub cluster: Cluster,
}

impl ControlPlane {
    /// `helm_values` are added to every Helm command that the guest has run out here.
    pub fn start(helm_values: &str) -> Self {
        let cluster = Cluster::start_bare();
        let (host, kubectl) = (&cluster.host, cluster.kubectl());
        host.ip("tuntap add tap0 mode tap; link set tap0 up master control");
        let (folder, config) = (host.folder.path().display(), kubectl.config("admin"));
        let common = format!("--kubeconfig {} --leader-elect=false --port 0 --secure-port 0", config.display());
        let daemons = [
            host.start(&format!("{} {common}", program("kube-scheduler"))),
            host.start(&format!(
                "{} {common} --service-account-private-key-file {folder}/admin.key --root-ca-file {folder}/apiserver.crt
                --node-monitor-grace-period 10m --flex-volume-plugin-dir {folder}/plugins",
                program("kube-controller-manager")
            )),
        ];
        // Every pod needs a first process that only waits.
        let pause = format!(
            "echo 'int pause(); int main() {{ pause(); }}' | gcc -static -x c -o {folder}/pause - && {} {folder}/pause pause:1 {folder}/pause.tar",
            repository("packaging/image")
        );
        host.feed("sh", &pause).exits(0);

        let prelude = format!(
            "set -e; exec 2>&1; cd {}; export KUBECONFIG={}; kubectl() {{ {} \"$@\"; }}; helm() {{ tests/setup/helm \"$@\" --set {helm_values}; }}\n",
            repository("."),
            config.display(),
            kubectl.command(),
        );
        let listener = host.enter(|| TcpListener::bind((Cluster::ADDRESS, SHELL_PORT)).unwrap());
        host.enter(|| std::thread::spawn(move || serve_shell(&listener, &prelude)));
        Self { _daemons: daemons, cluster }
    }

    pub fn pause_image(&self) -> String {
        format!("{}/pause.tar", self.cluster.host.folder.path().display())
    }
}

/// Helm and kubectl would take many seconds each under emulation, so the guest has them run natively.
fn serve_shell(listener: &TcpListener, prelude: &str) {
    for mut stream in listener.incoming().flatten() {
        let script = prelude.to_owned() + &std::io::read_to_string(&stream).unwrap();
        let ran = super::run(&mut std::process::Command::new("bash"), script);
        write!(stream, "{} {}", ran.code.unwrap_or(-1), ran.stdout).unwrap();
    }
}

pub struct KubeNode {
    _daemons: [Daemon; 2],
    pub host: Host,
}

impl KubeNode {
    /// In the guest. It has no CNI, so the Node never becomes ready.
    pub fn start(name: &str, pause_image: &str) -> Self {
        let host = Host::of_own_guest(name);
        let folder = host.folder.path().display();
        host.ip("link set lo up; link set eth0 up; address add 2001:db8:ffff::2/64 dev eth0 nodad");
        let mounts = "set -e; mount -t cgroup2 none /sys/fs/cgroup; mount --make-rshared /
            for folder in /var/lib /var/log; do mount -t tmpfs none $folder; done";
        host.feed("sh", mounts).exits(0);
        let config = "version = 2\n[plugins.'io.containerd.grpc.v1.cri']\nsandbox_image = 'pause:1'\ndisable_hugetlb_controller = true\n";
        fs::write(host.folder.path().join("containerd.toml"), config).unwrap();
        let containerd = host.start(&format!("containerd --config {folder}/containerd.toml"));
        until("containerd listens", || fs::exists("/run/containerd/containerd.sock").unwrap());
        for image in [pause_image, &cache("test-image.tar")] {
            host.run(&format!("ctr --namespace k8s.io images import {image}"));
        }
        let settings = json!({
            "apiVersion": "kubelet.config.k8s.io/v1beta1", "kind": "KubeletConfiguration",
            "cgroupsPerQOS": false, "enforceNodeAllocatable": [], "makeIPTablesUtilChains": false, "evictionHard": {"memory.available": "1"},
            "featureGates": {"LocalStorageCapacityIsolation": false}, "resolvConf": "/dev/null", "imageGCHighThresholdPercent": 100,
            "authentication": {"webhook": {"enabled": false}}, "authorization": {"mode": "AlwaysAllow"},
        });
        fs::write(host.folder.path().join("kubelet.json"), settings.to_string()).unwrap();
        let kubelet = host.start(&format!(
            "{} --config {folder}/kubelet.json --kubeconfig {} --hostname-override {name} --node-ip 2001:db8:ffff::2 --housekeeping-interval 5m
            --container-runtime remote --container-runtime-endpoint unix:///run/containerd/containerd.sock",
            program("kubelet"),
            Kubectl(&host).config("admin").display(),
        ));
        let node = Self { _daemons: [kubelet, containerd], host };
        until("the Node exists", || node.try_outside(&format!("kubectl get node {name}")).is_ok());
        node
    }

    /// Runs a script with `helm` and `kubectl`, in the repository.
    pub fn try_outside(&self, script: &str) -> Result<String, String> {
        let mut stream = TcpStream::connect((Cluster::ADDRESS, SHELL_PORT)).unwrap();
        stream.write_all(script.as_bytes()).and_then(|()| stream.shutdown(Shutdown::Write)).unwrap();
        let answer = std::io::read_to_string(stream).unwrap();
        answer.strip_prefix("0 ").map(str::to_owned).ok_or(answer)
    }

    #[track_caller]
    pub fn outside(&self, script: &str) -> String {
        self.try_outside(script).unwrap_or_else(|output| {
            let state = self.try_outside("kubectl get fibula,pods -o wide || true; kubectl get events -A | tail -n 30");
            let logs = self.host.feed("sh", "tail -n 8 /var/log/pods/*/*/*.log").stdout;
            panic!("{script}\n{output}\n{}\n{logs}", state.unwrap_or_else(|error| error))
        })
    }
}
