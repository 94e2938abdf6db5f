//! A packet, as far as routing looks at it.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::api::DeviceName;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Packet {
    pub destination: IpAddr,
    pub source: Option<IpAddr>,
    /// The kernel can be asked only about TCP, UDP and ICMP.
    pub protocol: Option<u8>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    pub uid: Option<u32>,
    pub mark: Option<u32>,
    /// None for one that this node sends.
    pub input_device: Option<DeviceName>,
    /// Only routes through this device count, as for a socket that is bound to it.
    pub output_device: Option<DeviceName>,
}

impl Packet {
    pub fn to(destination: IpAddr) -> Self {
        Self {
            destination,
            source: None,
            protocol: None,
            source_port: None,
            destination_port: None,
            uid: None,
            mark: None,
            input_device: None,
            output_device: None,
        }
    }
}
