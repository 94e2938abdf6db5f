//! A cluster's node that forwards for a client, so that a test can show what its users lose.

use std::net::{TcpListener, TcpStream};
use std::{fs, io, thread};

use super::{Cluster, Flow, Host, Kubectl, object, wire};

/// `client` – `node` – `far`. `far` has [`Router::SERVICE`], and never leads to the API server.
pub struct Router {
    pub client: Host,
    pub node: Host,
    pub far: Host,
}

impl Router {
    pub const SERVICE: &str = "203.0.113.1";
    pub const FAR: &str = "2001:db8:a::2";

    pub fn new(cluster: &Cluster, name: &str) -> Self {
        let (client, node, far) = (Host::new("client"), cluster.node(name, ""), Host::new("far"));
        wire(&client, "eth0 192.0.2.2/24", &node, "lan 192.0.2.1/24");
        wire(&node, "eth0 2001:db8:a::1/64", &far, "eth0 2001:db8:a::2/64 2001:db8:a::3/64");
        client.ip("route add default via 192.0.2.1");
        far.ip("address add 203.0.113.1/32 dev lo; route add 192.0.2.0/24 via inet6 2001:db8:a::1");
        node.set("ipv4/ip_forward", 1);
        Self { client, node, far }
    }

    /// The route that the client's traffic needs, with any further fields.
    pub fn route(fields: &str) -> String {
        let spec = format!("destinations: [203.0.113.0/24], nextHops: [{{via: '{}'}}], {fields}", Self::FAR);
        object("StaticRoute", "service", &spec)
    }

    pub fn flow(&self) -> Flow {
        Flow::start(&self.client, &self.far, Self::SERVICE)
    }

    /// Has the node's agent reach the API server through a TCP balancer on the node itself.
    pub fn add_local_balancer(&self) {
        let (path, server) = (Kubectl(&self.node).config("fibula-agent"), format!("[{}]:6443", Cluster::ADDRESS));
        fs::write(&path, fs::read_to_string(&path).unwrap().replace(&server, "127.0.0.1:7445")).unwrap();
        let pipe = |mut from: &TcpStream, mut to: &TcpStream| {
            _ = io::copy(&mut from, &mut to);
            _ = to.shutdown(std::net::Shutdown::Both);
        };
        let serve = move |near: TcpStream| {
            let Ok(far) = TcpStream::connect((Cluster::ADDRESS, 6443)) else { return };
            thread::scope(|scope| {
                scope.spawn(|| pipe(&near, &far));
                pipe(&far, &near);
            });
        };
        self.node.enter(|| {
            let listener = TcpListener::bind("127.0.0.1:7445").unwrap();
            thread::spawn(move || {
                listener.incoming().flatten().for_each(|near| _ = thread::spawn(move || serve(near)))
            });
        });
    }
}
