//! IP addresses and prefixes.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::{InvalidValue, invalid, spelling, text_value};

macro_rules! wrapper {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub(crate) $inner);

        impl $name {
            /// The value as the usual Rust type.
            pub fn get(self) -> $inner {
                self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

wrapper! {
    /// An IPv4 or IPv6 address.
    Address(IpAddr)
}
wrapper! {
    /// An IPv4 address.
    Ipv4Address(Ipv4Addr)
}
wrapper! {
    /// An IPv6 address.
    Ipv6Address(Ipv6Addr)
}
wrapper! {
    /// An IPv4 or IPv6 prefix with no host bits set. A bare address is a host prefix.
    Prefix(IpNet)
}
wrapper! {
    /// An IPv4 [`Prefix`].
    Ipv4Prefix(Ipv4Net)
}
wrapper! {
    /// An IPv6 [`Prefix`].
    Ipv6Prefix(Ipv6Net)
}
wrapper! {
    /// An IPv4 address with the length of its subnet, as in `198.51.100.1/24`.
    InterfaceAddress(Ipv4Net)
}

impl FromStr for Address {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let advice = || match text.split_once('/') {
            Some((address, _)) => format!("must be an address with no length: write {:?}", format!("{address:.45}")),
            None => spelling::of_address(text)
                .unwrap_or_else(|| "is not an IP address: write one like 192.0.2.1 or 2001:db8::1".to_owned()),
        };
        text.parse().map(Self).map_err(|_| invalid(text, advice()))
    }
}

impl FromStr for Ipv4Address {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.parse::<Address>()?.0 {
            IpAddr::V4(address) => Ok(Self(address)),
            IpAddr::V6(_) => Err(invalid(text, "must be an IPv4 address, like 192.0.2.1")),
        }
    }
}

impl FromStr for Ipv6Address {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.parse::<Address>()?.0 {
            IpAddr::V6(address) => Ok(Self(address)),
            IpAddr::V4(_) => Err(invalid(text, "must be an IPv6 address, like 2001:db8::1")),
        }
    }
}

/// `ipnet`'s own parser reads `010.0.0.0/8` as decimal, where other tools read octal.
fn address_and_length(text: &str) -> Result<IpNet, InvalidValue> {
    let (address, length) = text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
    let refusal = |general: fmt::Arguments<'_>| invalid(text, spelling::of_prefix(text).unwrap_or(general.to_string()));
    let address: IpAddr = address.parse().map_err(|_| {
        refusal(format_args!("is not an address or prefix: write one like 192.0.2.0/24 or 2001:db8::/32"))
    })?;
    let host = IpNet::from(address);
    let Some(length) = length else { return Ok(host) };
    let length = length.parse().ok().filter(|_| !length.starts_with('+'));
    length
        .and_then(|length| IpNet::new(address, length).ok())
        .ok_or_else(|| refusal(format_args!("needs a length from 0 to {}", host.prefix_len())))
}

impl FromStr for Prefix {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let prefix = address_and_length(text)?;
        if prefix != prefix.trunc() {
            return Err(invalid(text, format!("has host bits set: did you mean {}?", prefix.trunc())));
        }
        Ok(Self(prefix))
    }
}

impl FromStr for Ipv4Prefix {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.parse::<Prefix>()?.0 {
            IpNet::V4(prefix) => Ok(Self(prefix)),
            IpNet::V6(_) => Err(invalid(text, "must be IPv4, like 192.0.2.1 or 192.0.2.0/24")),
        }
    }
}

impl FromStr for Ipv6Prefix {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.parse::<Prefix>()?.0 {
            IpNet::V6(prefix) => Ok(Self(prefix)),
            IpNet::V4(_) => Err(invalid(text, "must be IPv6, like 2001:db8::1 or 2001:db8::/64")),
        }
    }
}

impl FromStr for InterfaceAddress {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match address_and_length(text)? {
            IpNet::V4(address) if address.prefix_len() < 32 => Ok(Self(address)),
            _ => Err(invalid(text, "must be an IPv4 address with its subnet's length, like 198.51.100.1/24")),
        }
    }
}

/// A prefix as people write it: a host prefix is a bare address.
pub fn short(prefix: impl Into<IpNet>) -> String {
    let prefix = prefix.into();
    if prefix.prefix_len() == prefix.max_prefix_len() { prefix.addr().to_string() } else { prefix.to_string() }
}

/// The CEL rules for a prefix whose text satisfies `family`.
fn prefix_rules(family: &str, example: &str) -> serde_json::Value {
    serde_json::json!([
        {"rule": format!("{family}(isIP(self) || isCIDR(self))"), "message": format!("must be an address or a prefix, like {example}")},
        {
            "rule": "!isCIDR(self) || cidr(self) == cidr(self).masked()",
            "message": "has host bits set",
            "messageExpression": "'has host bits set: did you mean %s?'.format([string(cidr(self).masked())])",
        },
    ])
}

text_value!(Address, "an IP address", {
    "type": "string", "maxLength": 45,
    "x-kubernetes-validations": [{"rule": "isIP(self)", "message": "must be an IP address with no length, like 192.0.2.1 or 2001:db8::1"}],
});
text_value!(Ipv4Address, "an IPv4 address", {
    "type": "string", "maxLength": 15,
    "x-kubernetes-validations": [{"rule": "isIP(self) && !self.contains(':')", "message": "must be an IPv4 address with no length, like 192.0.2.1"}],
});
text_value!(Ipv6Address, "an IPv6 address", {
    "type": "string", "maxLength": 45,
    "x-kubernetes-validations": [{"rule": "isIP(self) && self.contains(':')", "message": "must be an IPv6 address with no length, like 2001:db8::1"}],
});
text_value!(Prefix, "an address or prefix", {
    "type": "string", "maxLength": 49,
    "x-kubernetes-validations": prefix_rules("", "192.0.2.0/24 or 2001:db8::/32"),
});
text_value!(Ipv4Prefix, "an IPv4 address or prefix", {
    "type": "string", "maxLength": 49,
    "x-kubernetes-validations": prefix_rules("!self.contains(':') && ", "192.0.2.0/24, and IPv4"),
});
text_value!(Ipv6Prefix, "an IPv6 address or prefix", {
    "type": "string", "maxLength": 49,
    "x-kubernetes-validations": prefix_rules("self.contains(':') && ", "2001:db8::/64, and IPv6"),
});
text_value!(InterfaceAddress, "an IPv4 address with a length", {
    "type": "string", "maxLength": 18,
    "x-kubernetes-validations": [{
        "rule": "isCIDR(self) && !self.contains(':') && !self.endsWith('/32')",
        "message": "must be an IPv4 address with its subnet's length, like 198.51.100.1/24",
    }],
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_spelling_gives_the_same_prefix() {
        for text in ["2001:db8::c000:201", "2001:DB8:0:0:0:0:C000:0201/128", "2001:db8::192.0.2.1"] {
            assert_eq!(text.parse::<Prefix>().unwrap().to_string(), "2001:db8::c000:201/128");
        }
    }

    #[test]
    fn host_bits_are_refused_with_the_likely_prefix() {
        let error = "192.0.2.77/26".parse::<Prefix>().unwrap_err();
        assert_eq!(error.to_string(), r#""192.0.2.77/26" has host bits set: did you mean 192.0.2.64/26?"#);
    }

    #[test]
    fn a_routers_spelling_is_answered_with_ours() {
        for (text, right) in [
            ("default", r#"0.0.0.0/0 for IPv4, or "::/0" for IPv6"#),
            ("192.0.2.0/255.255.255.0", "192.0.2.0/24"),
            ("192.0.2.0 255.255.255.128", "192.0.2.0/25"),
            ("192.0.2.0 mask 255.255.255.0", "192.0.2.0/24"),
            ("192.0.2.0 0.0.0.255", "192.0.2.0/24"),
            ("0.0.0.0 0.0.0.0", "0.0.0.0/0"),
            ("192.0.2.1 0.0.0.0", "192.0.2.1/32"),
            ("192.0.2.1 255.255.255.255", "192.0.2.1/32"),
            ("192.000.002.000/24", "192.0.2.0/24"),
            ("192.0.2/24", "192.0.2.0/24"),
            ("fe80::1%eth0", r#""fe80::1""#),
            ("0/0", "0.0.0.0/0"),
            ("2001:db8:: /32", "2001:db8::/32"),
            ("192.0.2.010", r#""192.0.2.10""#),
            ("192.0.2.0/255.0.255.0", "a length from 0 to 32"),
        ] {
            let error = text.parse::<Prefix>().unwrap_err().to_string();
            assert!(error.ends_with(&format!(" {right}")), "{error}");
        }
        for (text, right) in [
            ("fe80::1%eth0", r#"write "fe80::1", and give the next hop `device: eth0`"#),
            ("[2001:db8::1]", r#"write "2001:db8::1""#),
            ("192.0.2.001", r#"write "192.0.2.1""#),
        ] {
            let error = text.parse::<Address>().unwrap_err().to_string();
            assert!(error.ends_with(right), "{error}");
        }
    }

    #[test]
    fn ambiguous_or_broken_prefixes_are_refused() {
        for text in ["", "/", "010.0.0.0/8", "192.0.2.0/33", "192.0.2.0/+24", "192.0.2/24", "fe80::1%eth0", "::/129"] {
            assert!(text.parse::<Prefix>().is_err(), "{text}");
        }
    }
}
