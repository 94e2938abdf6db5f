//! Names and link-layer addresses of network devices.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::{InvalidValue, invalid, text_value};

const MAX_NAME_BYTES: usize = 15;
const MAX_ALTERNATIVE_NAME_BYTES: usize = 127;

/// The name of a network device, of 1 to 15 bytes, or one of its alternative names, of up to 127.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceName([u8; 16]);

/// A name is part of every kernel key, so it must stay small. A long one is kept here, and is known by its number.
struct LongNames {
    names: Vec<&'static str>,
    numbers: BTreeMap<&'static str, u64>,
}

impl LongNames {
    fn lock() -> MutexGuard<'static, Self> {
        static ALL: Mutex<LongNames> = Mutex::new(LongNames { names: Vec::new(), numbers: BTreeMap::new() });
        ALL.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn number_of(&mut self, name: &str) -> u64 {
        if let Some(number) = self.numbers.get(name) {
            return *number;
        }
        let (name, number) = (&*name.to_owned().leak(), self.names.len() as u64);
        self.names.push(name);
        self.numbers.insert(name, number);
        number
    }
}

impl DeviceName {
    pub(crate) const LOOPBACK: Self = Self::from_bytes(b"lo");

    /// Takes a name on trust, from the kernel or from a literal.
    pub(crate) const fn from_bytes(name: &[u8]) -> Self {
        let mut padded = [0; 16];
        let mut at = 0;
        while at < name.len() && at < MAX_NAME_BYTES {
            padded[at] = name[at];
            at += 1;
        }
        Self(padded)
    }

    /// The last byte, which a short name leaves zero, tells the two forms apart.
    fn long(name: &str) -> Self {
        Self((u128::from(LongNames::lock().number_of(name)) | 1 << 127).to_le_bytes())
    }

    /// Whether it can only be an alternative name.
    pub(crate) fn is_long(self) -> bool {
        self.0[MAX_NAME_BYTES] != 0
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        if self.is_long() {
            let number = u128::from_le_bytes(self.0) as u32;
            return LongNames::lock().names.get(number as usize).map_or(&[], |name| name.as_bytes());
        }
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl FromStr for DeviceName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // The kernel forbids these too, and each would name some other folder under /proc/sys.
        let reserved = [".", "..", "all"].contains(&text);
        let allowed = |byte: u8| byte.is_ascii_graphic() && byte != b'/' && byte != b':';
        if text == "default" {
            return Err(invalid(
                text,
                "is not a device name: Linux calls no VRF that, so for the main table leave vrf out",
            ));
        }
        if reserved || !(1..=MAX_ALTERNATIVE_NAME_BYTES).contains(&text.len()) || !text.bytes().all(allowed) {
            return Err(invalid(text, "is not a device name: use 1 to 127 characters with no space, / or :"));
        }
        Ok(if text.len() > MAX_NAME_BYTES { Self::long(text) } else { Self::from_bytes(text.as_bytes()) })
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

text_value!(DeviceName or_integer, "a device name", {"type": "string", "minLength": 1, "maxLength": 127, "pattern": "^[!-.0-9;-~]+$"});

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
        for text in ["", "..", "all", "default", "a/b", "eth0:1", "eth 0", &"x".repeat(128)] {
            assert!(text.parse::<DeviceName>().is_err(), "{text}");
        }
    }

    #[test]
    fn short_and_long_names_keep_their_text() {
        let texts = ["eth0.100", "fifteen-letters", "fifteen-letters-a", "fifteen-letters-b"];
        let parse = || texts.map(|text| text.parse::<DeviceName>().unwrap());
        assert_eq!(parse().map(|name| name.to_string()), texts);
        assert_eq!(parse(), parse());
    }

    #[test]
    fn a_mac_address_is_unicast_in_either_spelling() {
        assert_eq!("02-00-00-00-00-0A".parse::<MacAddress>().unwrap().to_string(), "02:00:00:00:00:0a");
        for text in ["01:00:5e:00:00:01", "00:00:00:00:00:00", "02:00:00:00:00", "2:0:0:0:0:1"] {
            assert!(text.parse::<MacAddress>().is_err(), "{text}");
        }
    }
}
