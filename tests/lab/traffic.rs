//! Real packets between hosts.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use super::{Host, TIMEOUT, eventually, until};

/// Enough that TCP reaches full-size segments, and sends many at a time.
const BULK_BYTES: usize = 1 << 20;

/// What the tests' firewalls let through, and what they do not.
pub const OPEN_PORT: u16 = 5201;
pub const CLOSED_PORT: u16 = 5202;

fn pattern(length: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes
}

fn parse(address: &str) -> IpAddr {
    address.parse().unwrap()
}

/// Sends a bulk of TCP each way, checks every byte, and returns the address that the server saw.
#[track_caller]
pub fn tcp(client: &Host, server: &Host, address: &str) -> String {
    tcp_to_port(client, server, address, 0)
}

#[track_caller]
pub fn tcp_to_port(client: &Host, server: &Host, address: &str, port: u16) -> String {
    let connection = Connection::open(client, server, address, port);
    connection.exchange();
    connection.far.peer_addr().unwrap().ip().to_canonical().to_string()
}

pub struct Connection {
    near: TcpStream,
    far: TcpStream,
}

impl Connection {
    #[track_caller]
    pub fn open(client: &Host, server: &Host, address: &str, port: u16) -> Self {
        let listener = server.enter(|| TcpListener::bind(("::", port)).unwrap());
        Self::connect(client, (address, listener.local_addr().unwrap().port()), &listener)
    }

    /// Where NAT changes the port.
    #[track_caller]
    pub fn open_translated(client: &Host, target: (&str, u16), server: &Host, port: u16) -> Self {
        Self::connect(client, target, &server.enter(|| TcpListener::bind(("::", port)).unwrap()))
    }

    #[track_caller]
    fn connect(client: &Host, (address, port): (&str, u16), listener: &TcpListener) -> Self {
        let target = (parse(address), port).into();
        let near = client.enter(|| TcpStream::connect_timeout(&target, TIMEOUT));
        Self {
            near: near.unwrap_or_else(|error| panic!("TCP to {target}: {error}")),
            far: listener.accept().unwrap().0,
        }
    }

    /// Sends a bulk each way, and checks every byte.
    #[track_caller]
    pub fn exchange(&self) {
        send_bulk(&self.near, &self.far);
        send_bulk(&self.far, &self.near);
    }

    #[track_caller]
    pub fn exchange_one_way(&self) {
        send_bulk(&self.near, &self.far);
    }
}

#[track_caller]
fn send_bulk(mut from: &TcpStream, mut to: &TcpStream) {
    let (sent, mut received) = (pattern(BULK_BYTES), vec![0; BULK_BYTES]);
    from.set_write_timeout(Some(TIMEOUT)).unwrap();
    to.set_read_timeout(Some(TIMEOUT)).unwrap();
    let outcome = std::thread::scope(|scope| {
        scope.spawn(|| from.write_all(&sent));
        to.read_exact(&mut received)
    });
    assert!(outcome.is_ok() && received == sent, "bulk TCP to {to:?} stalled or was damaged: {outcome:?}");
}

/// Datagrams to the closed port must not arrive, although those that follow them to the open port do.
#[track_caller]
pub fn assert_firewalled(client: &Host, server: &Host, address: &str) {
    let [open, closed] = [OPEN_PORT, CLOSED_PORT].map(|port| server.enter(|| UdpSocket::bind(("::", port)).unwrap()));
    open.set_read_timeout(Some(Duration::from_millis(100))).and(closed.set_nonblocking(true)).unwrap();
    let socket = udp_socket(client, parse(address).is_ipv4());
    for _ in 0..2 {
        until(&format!("the open port of {address} hears something"), || {
            [CLOSED_PORT, OPEN_PORT].into_iter().for_each(|port| _ = socket.send_to(&[0], (parse(address), port)));
            open.recv(&mut [0]).is_ok()
        });
    }
    assert!(closed.recv(&mut [0]).is_err(), "the firewall did not see what went to {address}");
}

impl Host {
    /// The whole response, headers included.
    pub fn http_get(&self, address: &str, path: &str) -> String {
        let mut stream = self.enter(|| TcpStream::connect(address).unwrap());
        write!(stream, "GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").unwrap();
        std::io::read_to_string(stream).unwrap()
    }
}

fn udp_socket(host: &Host, for_ipv4: bool) -> UdpSocket {
    let socket = host.enter(|| UdpSocket::bind((if for_ipv4 { "0.0.0.0" } else { "::" }, 0)).unwrap());
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    socket
}

/// Echoes a datagram, and returns the address that the server saw. It tries again until it works,
/// because path MTU discovery costs a packet at each narrow link.
#[track_caller]
pub fn udp(client: &Host, server: &Host, address: &str, length: usize) -> String {
    udp_echoes(client, server, address, length, 1)
}

/// The same, several times in one flow.
#[track_caller]
pub fn udp_echoes(client: &Host, server: &Host, address: &str, length: usize, times: usize) -> String {
    let (near, far) = (udp_socket(client, parse(address).is_ipv4()), udp_socket(server, false));
    let (sent, mut buffer) = (pattern(length), vec![0; 1 << 16]);
    let mut echo = || -> std::io::Result<String> {
        near.send_to(&sent, (parse(address), far.local_addr()?.port()))?;
        let (length, peer) = far.recv_from(&mut buffer)?;
        far.send_to(&buffer[..length], peer)?;
        let length = near.recv(&mut buffer)?;
        assert!(buffer[..length] == sent, "a datagram of {} bytes was damaged", sent.len());
        Ok(peer.ip().to_canonical().to_string())
    };
    let (what, mut source) = (format!("{length} bytes of UDP come back from {address}"), String::new());
    for _ in 0..times {
        source = eventually(&what, || echo().map_err(|error| error.to_string()));
    }
    source
}

/// A steady stream of datagrams, to show that nothing is lost while something else happens.
pub struct Flow {
    should_stop: Arc<AtomicBool>,
    received: Arc<AtomicU64>,
    sender: JoinHandle<(u64, u64)>,
}

impl Flow {
    pub fn start(client: &Host, server: &Host, address: &str) -> Self {
        udp(client, server, address, 8);
        let (near, far) = (udp_socket(client, parse(address).is_ipv4()), udp_socket(server, false));
        let target = (parse(address), far.local_addr().unwrap().port());
        let (should_stop, received) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
        let (stop, count) = (should_stop.clone(), received.clone());
        // One datagram at a time, so that a busy machine cannot overflow a buffer and fake a loss.
        far.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
        let sender = std::thread::spawn(move || {
            let (mut sent, mut lost) = (0, 0);
            while !stop.load(Ordering::Relaxed) {
                let arrived = near.send_to(&[0], target).and_then(|_| far.recv(&mut [0])).is_ok();
                count.fetch_add(arrived.into(), Ordering::Relaxed);
                (sent, lost) = (sent + 1, lost + u64::from(!arrived));
                std::thread::sleep(Duration::from_micros(50));
            }
            (sent, lost)
        });
        let flow = Self { should_stop, received, sender };
        flow.until_more_arrive();
        flow
    }

    pub fn until_more_arrive(&self) {
        let goal = self.received.load(Ordering::Relaxed) + 20;
        until("the flow goes on", || self.received.load(Ordering::Relaxed) >= goal);
    }

    #[track_caller]
    pub fn assert_lost_nothing(self) {
        self.until_more_arrive();
        self.should_stop.store(true, Ordering::Relaxed);
        let (sent, lost) = self.sender.join().unwrap();
        assert_eq!(lost, 0, "of {sent} datagrams");
    }
}
