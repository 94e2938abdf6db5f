//! Who may send into a tunnel.

use std::fmt;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

/// With no source it shuts a tunnel's end to everyone, and with one it lets that sender through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Gate {
    pub address: Ipv4Addr,
    pub protocol: u8,
    pub source: Option<Ipv4Addr>,
}

impl fmt::Display for Gate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "in dst {} proto {}", self.address, self.protocol)?;
        match self.source {
            Some(source) => write!(formatter, " src {source} allow"),
            None => formatter.write_str(" block"),
        }
    }
}
