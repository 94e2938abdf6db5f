//! A netlink socket that never hangs, and never passes off part of a dump as the whole.
//!
//! The kernel answers a request before `send` returns, and makes each part of a dump inside `recv`.
//! So an empty socket means that the answer was lost, and nothing here needs to wait.

use std::os::fd::{AsFd, BorrowedFd};
use std::{fmt, io};

use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_ACK_TLVS, NLM_F_APPEND, NLM_F_CREATE, NLM_F_DUMP, NLM_F_DUMP_INTR,
    NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
};
use nix::sys::socket::{setsockopt, sockopt};

use super::attribute::{Attributes, encoded, u16_at, u32_at};

const HEADER: usize = 16;
const NLMSGERR_ATTR_MSG: u16 = 1;
/// Small enough that an error for every request of a batch fits into the default receive buffer.
const BATCH_REQUESTS: usize = 128;
const BATCH_BYTES: usize = 64 * 1024;
const DUMP_ATTEMPTS: usize = 20;

/// An errno, with the kernel's own explanation if it gave one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Error {
    pub errno: i32,
    pub explanation: Option<String>,
}

impl Error {
    pub fn new(errno: i32, explanation: impl fmt::Display) -> Self {
        Self { errno, explanation: Some(explanation.to_string()) }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(errno) => Self { errno, explanation: None },
            None => Self::new(libc::EIO, error),
        }
    }
}

impl From<netlink_packet_core::DecodeError> for Error {
    fn from(error: netlink_packet_core::DecodeError) -> Self {
        Self::new(libc::EBADMSG, error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let errno = nix::errno::Errno::from_raw(self.errno).desc();
        match &self.explanation {
            Some(explanation) => write!(formatter, "{explanation} ({errno})"),
            None => formatter.write_str(errno),
        }
    }
}

pub struct Request {
    kind: u16,
    flags: u16,
    payload: Vec<u8>,
}

impl Request {
    pub fn new(kind: u16, payload: Vec<u8>) -> Self {
        Self { kind, flags: 0, payload }
    }

    pub fn typed(kind: u16, message: &impl Emitable) -> Self {
        Self::new(kind, encoded(message))
    }

    /// For a message that the library has no type for.
    pub fn with_header(kind: u16, header: &[u8], attributes: &[DefaultNla]) -> Self {
        Self::new(kind, [header, &encoded(&attributes)].concat())
    }

    /// Replaces what Fibula knows to be its own, and otherwise fails rather than touch what is there.
    pub fn create(self, replaces_ours: bool) -> Self {
        Self { flags: NLM_F_CREATE | if replaces_ours { NLM_F_REPLACE } else { NLM_F_EXCL }, ..self }
    }

    /// Adds beside whatever is there.
    pub fn append(self) -> Self {
        Self { flags: NLM_F_CREATE | NLM_F_APPEND, ..self }
    }

    /// Fails if there is nothing to replace.
    pub fn replace(self) -> Self {
        Self { flags: NLM_F_REPLACE, ..self }
    }
}

#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub kind: u16,
    pub payload: &'a [u8],
    flags: u16,
    sequence: u32,
}

impl<'a> Message<'a> {
    fn split_off(bytes: &mut &'a [u8]) -> Option<Self> {
        let length = u32_at(bytes, 0)? as usize;
        let payload = bytes.get(HEADER..length)?;
        let message = Self { kind: u16_at(bytes, 4)?, flags: u16_at(bytes, 6)?, sequence: u32_at(bytes, 8)?, payload };
        *bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    }

    /// The outcome, if this message ends a request or a dump.
    fn outcome(&self) -> Option<Result<(), Error>> {
        let attributes_start = match self.kind {
            NLMSG_ERROR => 4 + HEADER,
            NLMSG_DONE => 4,
            _ => return None,
        };
        let errno = (u32_at(self.payload, 0).unwrap_or_default() as i32).saturating_neg();
        let attributes = (self.flags & NLM_F_ACK_TLVS != 0).then(|| Attributes::after(attributes_start, self.payload));
        let explanation = attributes.and_then(|attributes| attributes.text(NLMSGERR_ATTR_MSG));
        let explanation = explanation.map(|text| String::from_utf8_lossy(text).into_owned());
        Some(if errno <= 0 { Ok(()) } else { Err(Error { errno, explanation }) })
    }
}

pub struct Socket {
    socket: netlink_sys::Socket,
    port: u32,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Socket {
    pub fn open(protocol: isize) -> Result<Self, Error> {
        let mut socket = netlink_sys::Socket::new(protocol)?;
        let port = socket.bind_auto()?.port_number();
        socket.set_non_blocking(true)?;
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self { socket, port, sequence: 0, buffer: Vec::with_capacity(BATCH_BYTES) })
    }

    /// The sender's mark on the notifications that this socket's requests cause.
    pub fn port(&self) -> u32 {
        self.port
    }

    pub fn subscribe(&self, groups: &[u32], buffer_bytes: usize) -> Result<(), Error> {
        if setsockopt(&self.socket, sockopt::RcvBufForce, &buffer_bytes).is_err() {
            self.socket.set_rx_buf_sz(buffer_bytes as libc::c_int)?;
        }
        Ok(groups.iter().try_for_each(|group| self.socket.add_membership(*group))?)
    }

    /// Hands over the messages of the next datagram. False means that there was none.
    pub fn receive(&mut self, mut each: impl FnMut(Message<'_>)) -> Result<bool, Error> {
        self.buffer.clear();
        match self.socket.recv(&mut self.buffer, libc::MSG_TRUNC) {
            Ok(length) if length > self.buffer.len() => {
                return Err(Error::new(libc::EMSGSIZE, "a netlink message was cut short"));
            }
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        let mut rest = self.buffer.as_slice();
        while !rest.is_empty() {
            each(
                Message::split_off(&mut rest)
                    .ok_or_else(|| Error::new(libc::EBADMSG, "a netlink message is malformed"))?,
            );
        }
        Ok(true)
    }

    fn append(&mut self, batch: &mut Vec<u8>, request: &Request, flags: u16) {
        self.sequence = self.sequence.wrapping_add(1);
        batch.extend(((HEADER + request.payload.len()) as u32).to_ne_bytes());
        batch.extend(request.kind.to_ne_bytes());
        batch.extend((NLM_F_REQUEST | request.flags | flags).to_ne_bytes());
        batch.extend(self.sequence.to_ne_bytes());
        batch.extend(self.port.to_ne_bytes());
        batch.extend(&request.payload);
        batch.resize(batch.len().next_multiple_of(4), 0);
    }

    /// Sends one request and hands over every answer, up to the final outcome.
    fn exchange(&mut self, request: &Request, flags: u16, mut each: impl FnMut(Message<'_>)) -> Result<(), Error> {
        // A dump that an error left unfinished would block the next one.
        while self.receive(|_| {})? {}
        let mut bytes = Vec::new();
        self.append(&mut bytes, request, flags);
        self.socket.send(&bytes, 0)?;
        let (sequence, mut outcome, mut interrupted) = (self.sequence, None, false);
        while self.receive(|message| {
            if message.sequence == sequence {
                interrupted |= message.flags & NLM_F_DUMP_INTR != 0;
                match message.outcome() {
                    Some(end) => outcome = Some(end),
                    None => each(message),
                }
            }
        })? {
            if let Some(outcome) = outcome.take() {
                return if interrupted {
                    Err(Error::new(libc::EINTR, "the kernel's state changed during the dump"))
                } else {
                    outcome
                };
            }
        }
        Err(Error::new(libc::ENODATA, "the kernel's answer was lost"))
    }

    pub fn send(&mut self, request: &Request) -> Result<(), Error> {
        self.exchange(request, NLM_F_ACK, |_| {})
    }

    /// Sends requests that must arrive as one datagram, and returns the first error.
    pub fn send_together(&mut self, requests: &[Request]) -> Result<(), Error> {
        let mut batch = Vec::new();
        for request in requests {
            self.append(&mut batch, request, 0);
        }
        if batch.len() > BATCH_BYTES {
            setsockopt(&self.socket, sockopt::SndBufForce, &batch.len()).map_err(io::Error::from)?;
        }
        self.socket.send(&batch, 0)?;
        let mut outcome = Ok(());
        while self.receive(|message| outcome = outcome.clone().and(message.outcome().unwrap_or(Ok(()))))? {}
        outcome
    }

    /// Sends a request that has one answer.
    pub fn get<T>(&mut self, request: &Request, mut decode: impl FnMut(&[u8]) -> Option<T>) -> Result<T, Error> {
        let mut answer = None;
        self.exchange(request, NLM_F_ACK, |message| answer = decode(message.payload))?;
        answer.ok_or_else(|| Error::new(libc::EBADMSG, "the kernel's answer makes no sense"))
    }

    /// Folds a whole, consistent dump into a `T`, and starts over whenever it is interrupted.
    pub fn dump<T: Default>(
        &mut self,
        request: &Request,
        mut add: impl FnMut(&mut T, &[u8]) -> Result<(), Error>,
    ) -> Result<T, Error> {
        let mut attempts = 1;
        loop {
            let (mut whole, mut decoded) = (T::default(), Ok(()));
            let outcome = self.exchange(request, NLM_F_DUMP, |message| {
                if decoded.is_ok() {
                    decoded = add(&mut whole, message.payload);
                }
            });
            match outcome {
                Err(error) if error.errno == libc::EINTR && attempts < DUMP_ATTEMPTS => attempts += 1,
                outcome => return outcome.and(decoded).map(|()| whole),
            }
        }
    }

    /// Sends many requests with few system calls, and returns the tags of those that failed.
    pub fn send_all<Tag: Copy>(&mut self, requests: impl Iterator<Item = (Tag, Request)>) -> Vec<(Tag, Error)> {
        let (mut failures, mut batch, mut tags) = (Vec::new(), Vec::new(), Vec::new());
        let mut requests = requests.peekable();
        while let Some((tag, request)) = requests.next() {
            tags.push(tag);
            // Errors come unasked, so only the last request needs an acknowledgement.
            let is_last = requests.peek().is_none() || tags.len() == BATCH_REQUESTS || batch.len() >= BATCH_BYTES;
            self.append(&mut batch, &request, if is_last { NLM_F_ACK } else { 0 });
            if is_last {
                if let Err(error) = self.send_batch(&batch, &tags, &mut failures) {
                    failures.extend(tags.iter().map(|tag| (*tag, error.clone())));
                }
                batch.clear();
                tags.clear();
            }
        }
        failures
    }

    fn send_batch<Tag: Copy>(
        &mut self,
        batch: &[u8],
        tags: &[Tag],
        failures: &mut Vec<(Tag, Error)>,
    ) -> Result<(), Error> {
        self.socket.send(batch, 0)?;
        let (last, mut finished) = (self.sequence, false);
        while self.receive(|message| {
            let tag = tags.iter().nth_back(last.wrapping_sub(message.sequence) as usize);
            if let (Some(tag), Some(outcome)) = (tag, message.outcome()) {
                finished |= message.sequence == last;
                failures.extend(outcome.err().map(|error| (*tag, error)));
            }
        })? {
            if finished {
                return Ok(());
            }
        }
        Err(Error::new(libc::ENODATA, "the kernel's answer was lost"))
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::kernel::netlink::address;

    /// A socket in a network namespace of its own, where `lo` has enough addresses for a dump of many parts.
    fn with_crowded_namespace(test: impl FnOnce(Socket, Socket) + Send + 'static) {
        let run = || {
            nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).expect("this test needs root");
            let [mut reader, writer] = [(); 2].map(|()| Socket::open(netlink_sys::protocols::NETLINK_ROUTE).unwrap());
            assert_eq!(reader.send_all((0..3000).map(|number| ((), add(number)))), []);
            test(reader, writer);
        };
        std::thread::spawn(run).join().unwrap();
    }

    fn loopback(number: u32) -> ipnet::Ipv4Net {
        Ipv4Addr::from(0x7f01_0000 + number).into()
    }

    fn add(number: u32) -> Request {
        address::put(1, loopback(number), 213).create(false)
    }

    #[test]
    fn an_interrupted_dump_starts_over() {
        with_crowded_namespace(|mut reader, mut writer| {
            // Removing an address that was already listed makes the kernel skip one that was not.
            let mut victims = 0..1;
            let listed = reader.dump(&address::dump(), |count: &mut u32, _| {
                *count += 1;
                victims.next().map_or(Ok(()), |victim| {
                    writer.send(&address::delete(1, loopback(victim))).and(writer.send(&add(5000)))
                })
            });
            assert_eq!(listed, Ok(3000));
        });
    }

    #[test]
    fn a_dump_that_is_always_interrupted_is_an_error() {
        with_crowded_namespace(|mut reader, mut writer| {
            let mut fresh = 5000..;
            let listed = reader.dump(&address::dump(), |has_interfered: &mut bool, _| {
                if std::mem::replace(has_interfered, true) { Ok(()) } else { writer.send(&add(fresh.next().unwrap())) }
            });
            assert_eq!(listed.unwrap_err().errno, libc::EINTR);
        });
    }

    #[test]
    fn each_failure_in_a_batch_goes_to_its_own_request() {
        with_crowded_namespace(|mut socket, _| {
            let numbers = (0..1000).map(|at| if at % 127 == 0 || at == 999 { at } else { at + 5000 });
            let failures = socket.send_all(numbers.map(|number| (number, add(number))));
            assert_eq!(
                Vec::from_iter(failures.iter().map(|(number, _)| *number)),
                [0, 127, 254, 381, 508, 635, 762, 889, 999]
            );
            assert!(failures.iter().all(|(_, error)| error.errno == libc::EEXIST));
        });
    }
}
