//! Other programs that share a node: a firewall, eBPF programs and FRR.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use super::{Daemon, Host, doc_block, until};

/// What an eBPF program says of every packet.
#[derive(Clone, Copy, Debug)]
pub enum Verdict {
    /// `TC_ACT_UNSPEC`: go on to the next program or filter.
    Next = -1,
    /// `TC_ACT_OK`: nothing after it runs.
    Pass = 0,
}

/// `union bpf_attr`, as 32-bit words.
fn bpf(command: i32, attributes: &[u32]) -> i32 {
    // SAFETY: the kernel reads only as many bytes as it is told, and whatever they point to outlives the call.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes)) };
    assert!(result >= 0, "bpf({command}): {}", std::io::Error::last_os_error());
    result as i32
}

impl Host {
    #[track_caller]
    pub fn nft(&self, commands: &str) {
        self.feed("nft -f -", commands).exits(0);
    }

    /// The manual's firewall, which drops all that it does not list.
    pub fn start_firewall(&self) {
        self.nft(&doc_block("nft"));
    }

    /// Puts these first in the forward chain of that firewall.
    pub fn insert_forward_rules(&self, rules: &str) {
        let firewall = doc_block("nft");
        let table = firewall.lines().find_map(|line| line.strip_prefix("table ")?.strip_suffix(" {")).unwrap();
        for rule in rules.lines() {
            self.nft(&format!("insert rule {table} forward {rule}"));
        }
    }

    /// On both hooks, as Cilium does. It stays for as long as the device.
    pub fn attach_tcx(&self, device: &str, verdict: Verdict) {
        let index = self.enter(|| nix::net::if_::if_nametoindex(device).unwrap());
        // r0 = verdict; exit
        let program: [u32; 4] = [0xb7, verdict as u32, 0x95, 0];
        let [code, license] = [program.as_ptr() as u64, c"".as_ptr() as u64];
        let descriptor = bpf(5, &[3, 2, code as u32, (code >> 32) as u32, license as u32, (license >> 32) as u32]);
        // SAFETY: the kernel has just made this descriptor.
        let program = unsafe { OwnedFd::from_raw_fd(descriptor) };
        self.enter(|| [46, 47].map(|hook| bpf(8, &[index, program.as_raw_fd() as u32, hook])));
    }

    /// An XDP program that passes every packet.
    pub fn attach_xdp(&self, device: &str) {
        let object = self.folder.path().join("pass.o");
        let source = r#"__attribute__((section("xdp"))) int pass(void *frame) { return 2; }"#;
        self.feed(&format!("clang-14 -target bpf -O2 -x c -c - -o {}", object.display()), source).exits(0);
        self.ip(&format!("link set {device} xdpdrv object {} section xdp", object.display()));
    }

    /// A classic filter on both hooks that passes every packet, ahead of all others.
    pub fn attach_tc(&self, device: &str) {
        let filter = |hook: &str| format!("filter add dev {device} {hook} prio 1 u32 match u32 0 0 flowid 1\n");
        self.feed("tc -force -batch -", &format!("qdisc add dev {device} clsact\n"));
        self.feed("tc -batch -", &(filter("ingress") + &filter("egress"))).exits(0);
    }
}

/// zebra, and one of the daemons that give it routes, with bfdd if that uses BFD.
pub struct Frr {
    pub zebra: Daemon,
    pub protocol: Daemon,
    _bfd: Option<Daemon>,
}

impl Frr {
    pub fn start(router: &Host, protocol: &str, config: &str) -> Self {
        let folder = router.folder.path().join("frr");
        std::fs::create_dir_all(&folder).unwrap();
        let (zebras, rest): (Vec<_>, Vec<_>) = config.lines().partition(|line| line.starts_with("no zebra "));
        for (name, lines) in [("zebra", zebras), (protocol, rest)] {
            std::fs::write(folder.join(format!("{name}.conf")), lines.join("\n") + "\n").unwrap();
        }
        let (socket, folder) = (folder.join("zserv.api"), folder.display());
        router
            .feed("sh", &format!("rm -f {folder}/*.api {folder}/*.vty; touch {folder}/bfdd.conf; chown -R frr:frr {folder}; chmod a+x {folder}/.."))
            .exits(0);
        let start = |name: &str| {
            let files =
                format!("-f {folder}/{name}.conf -i {folder}/{name}.pid -z {} --vty_socket {folder}", socket.display());
            let control = match name {
                "ldpd" => format!("--ctl_socket {folder}"),
                "bfdd" => format!("--bfdctl {folder}/bfdd.socket"),
                _ => String::new(),
            };
            router.start(&format!("/usr/lib/frr/{name} -P 0 --log stdout {files} {control}"))
        };
        let zebra = start("zebra");
        until("zebra listens", || socket.exists());
        let bfd = config.contains(" bfd").then(|| start("bfdd"));
        until("bfdd listens", || bfd.is_none() || socket.with_file_name("bfdd.vty").exists());
        Self { zebra, _bfd: bfd, protocol: start(protocol) }
    }
}
