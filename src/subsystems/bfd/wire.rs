//! The control packet (RFC 5880, section 4.1). No I/O.

use std::time::Duration;

const LENGTH: usize = 24;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATION: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    AdminDown,
    Down,
    Init,
    Up,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub diagnostic: u8,
    pub state: State,
    pub is_poll: bool,
    pub is_final: bool,
    pub is_demand: bool,
    pub multiplier: u8,
    pub sender: u32,
    /// Zero until the sender knows it.
    pub receiver: u32,
    pub desired_send: Duration,
    pub required_receive: Duration,
}

impl Packet {
    /// None for what section 6.8.6 says to discard. That includes any with authentication, which we do not use.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let [[first, flags, multiplier, length], sender, receiver, send, receive, _] =
            *bytes.as_chunks::<4>().0.first_chunk()?;
        let interval = |word: [u8; 4]| Duration::from_micros(u32::from_be_bytes(word).into());
        let packet = Self {
            diagnostic: first & 0x1f,
            state: [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)],
            is_poll: flags & POLL != 0,
            is_final: flags & FINAL != 0,
            is_demand: flags & DEMAND != 0,
            multiplier,
            sender: u32::from_be_bytes(sender),
            receiver: u32::from_be_bytes(receiver),
            desired_send: interval(send),
            required_receive: interval(receive),
        };
        let is_whole = first >> 5 == 1
            && (LENGTH..=bytes.len()).contains(&length.into())
            && flags & (AUTHENTICATION | MULTIPOINT) == 0;
        let knows_us = packet.receiver != 0 || matches!(packet.state, State::Down | State::AdminDown);
        (is_whole && knows_us && multiplier != 0 && packet.sender != 0).then_some(packet)
    }

    pub fn encode(&self) -> Vec<u8> {
        let flag = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        let flags = (self.state as u8) << 6
            | flag(self.is_poll, POLL)
            | flag(self.is_final, FINAL)
            | flag(self.is_demand, DEMAND);
        let words = [
            self.sender,
            self.receiver,
            self.desired_send.as_micros() as u32,
            self.required_receive.as_micros() as u32,
            0,
        ];
        [1 << 5 | self.diagnostic, flags, self.multiplier, LENGTH as u8]
            .into_iter()
            .chain(words.into_iter().flat_map(u32::to_be_bytes))
            .collect()
    }
}
