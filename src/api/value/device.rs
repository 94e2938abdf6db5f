//! Names and link-layer addresses of network devices.

use std::fmt;
use std::str::FromStr;

use super::{InvalidValue, invalid, text_value};

/// The name of a network device: 1 to 15 bytes, as the kernel requires.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceName([u8; 16]);

impl DeviceName {
    pub(crate) const LOOPBACK: Self = Self::from_bytes(b"lo");

    /// Takes a name on trust, from the kernel or from a literal.
    pub(crate) const fn from_bytes(name: &[u8]) -> Self {
        let mut padded = [0; 16];
        let mut at = 0;
        while at < name.len() && at < 15 {
            padded[at] = name[at];
            at += 1;
        }
        Self(padded)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl FromStr for DeviceName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // The kernel forbids these too, and each would name some other folder under /proc/sys.
        let reserved = [".", "..", "all", "default"].contains(&text);
        let allowed = |byte: u8| byte.is_ascii_graphic() && byte != b'/' && byte != b':';
        if reserved || !(1..=15).contains(&text.len()) || !text.bytes().all(allowed) {
            return Err(invalid(text, "is not a device name: use 1 to 15 characters with no space, / or :"));
        }
        Ok(Self::from_bytes(text.as_bytes()))
    }
}

impl fmt::Display for DeviceName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(self.as_bytes()))
    }
}

impl fmt::Debug for DeviceName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

text_value!(DeviceName, "a device name", {"type": "string", "minLength": 1, "maxLength": 15, "pattern": "^[!-.0-9;-~]+$"});

/// A unicast Ethernet address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MacAddress(pub(crate) [u8; 6]);

impl MacAddress {
    pub(crate) fn is_unicast(self) -> bool {
        self.0[0] & 1 == 0 && self.0 != [0; 6]
    }
}

impl FromStr for MacAddress {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let octet =
            |part: &str| u8::from_str_radix(part, 16).ok().filter(|_| part.len() == 2 && !part.starts_with('+'));
        let octets: Option<Vec<u8>> = text.split([':', '-']).map(octet).collect();
        match octets.and_then(|octets| <[u8; 6]>::try_from(octets).ok()) {
            Some(octets) if Self(octets).is_unicast() => Ok(Self(octets)),
            _ => Err(invalid(text, "is not a unicast MAC address: write one like 02:00:00:00:00:01")),
        }
    }
}

impl fmt::Display for MacAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.map(|octet| format!("{octet:02x}")).join(":"))
    }
}

text_value!(MacAddress, "a MAC address", {
    "type": "string", "maxLength": 17, "pattern": "^[0-9a-fA-F][02468aceACE]([:-][0-9a-fA-F]{2}){5}$",
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_name_cannot_leave_its_sysctl_folder() {
        for text in ["", "..", "all", "default", "a/b", "eth0:1", "eth 0", "sixteen-letters!"] {
            assert!(text.parse::<DeviceName>().is_err(), "{text}");
        }
        assert_eq!("eth0.100".parse::<DeviceName>().unwrap().to_string(), "eth0.100");
    }

    #[test]
    fn a_mac_address_is_unicast_in_either_spelling() {
        assert_eq!("02-00-00-00-00-0A".parse::<MacAddress>().unwrap().to_string(), "02:00:00:00:00:0a");
        for text in ["01:00:5e:00:00:01", "00:00:00:00:00:00", "02:00:00:00:00", "2:0:0:0:0:1"] {
            assert!(text.parse::<MacAddress>().is_err(), "{text}");
        }
    }
}
