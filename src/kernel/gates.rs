//! Reading and writing gates.
//!
//! They are IPsec policies because the kernel looks those up by a hash, after reassembly, whichever device a packet
//! came by. A tc filter would be needed on every device, and a tunnel for each sender would be a device each.

use super::model::{Class, Gate, Interest, Key, Reading, Value};
use super::netlink::{Socket, xfrm};
use super::{Error, Kernel};

impl Kernel {
    /// Opening this loads a module, so a node that has never had a gate does not.
    fn xfrm(&mut self) -> Result<&mut Socket, Error> {
        let socket = self.xfrm.take().map_or_else(|| Socket::open(netlink_sys::protocols::NETLINK_XFRM), Ok)?;
        Ok(self.xfrm.insert(socket))
    }

    pub(super) fn read_gates(&mut self, interest: &dyn Interest) -> Result<Reading, Error> {
        let (is_wanted, mark) = (interest.claimed(Class::Gate).next().is_some(), self.link_group());
        if !is_wanted && !self.journal.entries.has_gates {
            return Ok(Reading::default());
        }
        let dumped = self.xfrm().and_then(|socket| {
            socket.dump(&xfrm::dump(), |reading: &mut Reading, policy| {
                reading.ours.extend(xfrm::decode(policy, mark).map(|gate| (Key::Gate(gate), Value::Present)));
                Ok(())
            })
        });
        match dumped {
            // Anyone may plan, and a kernel with no IPsec says so when a gate is written.
            Err(error) if matches!(error.errno, libc::EPERM | libc::EPROTONOSUPPORT) => Ok(Reading::default()),
            dumped => dumped.inspect(|reading| self.journal.entries.has_gates &= !reading.ours.is_empty()),
        }
    }

    pub(super) fn write_gate(&mut self, gate: Gate, is_wanted: bool) -> Result<(), Error> {
        if is_wanted && !self.journal.entries.has_gates {
            self.journal.edit(|entries| entries.has_gates = true)?;
        }
        let request = if is_wanted { xfrm::put(gate, self.link_group()) } else { xfrm::delete(gate) };
        self.xfrm()?.send(&request)
    }
}
