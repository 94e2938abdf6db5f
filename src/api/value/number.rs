//! Labels, ranges, rates and communities.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::{InvalidValue, invalid, text_value};

/// An MPLS label that is neither reserved nor longer than 20 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct Label(u32);

impl Label {
    pub(crate) const MAX: u32 = (1 << 20) - 1;

    /// The label's number.
    pub fn get(self) -> u32 {
        self.0
    }
}

impl TryFrom<i64> for Label {
    type Error = InvalidValue;

    fn try_from(number: i64) -> Result<Self, InvalidValue> {
        let fault = match u32::try_from(number) {
            Ok(label @ 16..=Self::MAX) => return Ok(Self(label)),
            Ok(0..16) => "is reserved (RFC 3032)",
            _ => "does not fit in 20 bits",
        };
        Err(InvalidValue(format!("label {number} {fault}: use 16 to {}", Self::MAX)))
    }
}

impl JsonSchema for Label {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Label".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "integer",
            "x-kubernetes-validations": [
                {"rule": "self >= 16", "message": "labels below 16 are reserved (RFC 3032): use 16 to 1048575"},
                {"rule": "self <= 1048575", "message": "does not fit in 20 bits: use 16 to 1048575"},
            ],
        })
    }
}

macro_rules! range {
    ($(#[$doc:meta])* $name:ident($number:ty), $allowed:expr, $advice:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name {
            pub(crate) first: $number,
            pub(crate) last: $number,
        }

        impl FromStr for $name {
            type Err = InvalidValue;

            fn from_str(text: &str) -> Result<Self, InvalidValue> {
                let (first, last) = text.split_once('-').unwrap_or((text, text));
                let number = |text: &str| text.parse().ok().filter(|number| $allowed.contains(number));
                match (number(first), number(last)) {
                    (Some(first), Some(last)) if first <= last => Ok(Self { first, last }),
                    _ => Err(invalid(text, $advice)),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                if self.first == self.last {
                    return self.first.fmt(formatter);
                }
                write!(formatter, "{}-{}", self.first, self.last)
            }
        }
    };
}

range! {
    /// A port, or an inclusive range like `"6000-6010"`. The kernel's rules cannot match port 65535.
    PortRange(u16), 1..u16::MAX, "is not a port or a rising range of ports: use 1 to 65534, like 443 or \"6000-6010\""
}
range! {
    /// A user ID, or an inclusive range like `"1000-1999"`.
    UidRange(u32), 0..u32::MAX, "is not a user ID or a rising range of them, like 1000 or \"1000-1999\""
}

/// The schema of a number or `first-last`, with both ends from `lowest` to `highest`.
fn range_rules(lowest: u32, highest: u32, message: &str) -> serde_json::Value {
    let rule = format!(
        "type(self) == int ? self >= {lowest} && self <= {highest} : !self.matches('^[0-9]{{1,10}}(-[0-9]{{1,10}})?$') || \
         int(self.split('-')[0]) >= {lowest} && int(self.split('-')[self.contains('-') ? 1 : 0]) <= {highest} && \
         int(self.split('-')[0]) <= int(self.split('-')[self.contains('-') ? 1 : 0])"
    );
    serde_json::json!([{"rule": rule, "message": message}])
}

text_value!(PortRange or_integer, "a port or a range of ports", {
    "x-kubernetes-int-or-string": true, "maxLength": 11, "pattern": "^[0-9]{1,5}(-[0-9]{1,5})?$",
    "x-kubernetes-validations": range_rules(1, 65534, "must be a port from 1 to 65534, or a rising range like \"6000-6010\""),
});
text_value!(UidRange or_integer, "a user ID or a range of them", {
    "x-kubernetes-int-or-string": true, "maxLength": 21, "pattern": "^[0-9]{1,10}(-[0-9]{1,10})?$",
    "x-kubernetes-validations": range_rules(0, u32::MAX - 1, "must be a user ID, or a rising range like \"1000-1999\""),
});

/// Bits per second, written like `500M` or `2.5G`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rate(u64);

const RATE_UNITS: [(char, u64); 5] =
    [('T', 1_000_000_000_000), ('G', 1_000_000_000), ('M', 1_000_000), ('k', 1000), ('K', 1000)];

impl FromStr for Rate {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let with_unit = RATE_UNITS.iter().find_map(|&(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)));
        let (number, unit) = with_unit.unwrap_or((text, 1));
        let plain = number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        match number.parse::<f64>().map(|number| (number * unit as f64).round()) {
            Ok(bits) if plain && (1.0..1e18).contains(&bits) => Ok(Self(bits as u64)),
            _ => Err(invalid(text, "is not a rate in bit/s: write one like 500M or 5G")),
        }
    }
}

impl Rate {
    /// The rate in bit/s.
    pub fn get(self) -> u64 {
        self.0
    }
}

/// A measured rate for people to read, like `4.5M`.
pub(crate) fn rough_rate(bits: u64) -> String {
    let (suffix, unit) =
        RATE_UNITS.iter().find(|(_, unit)| bits >= *unit).map_or((None, 1), |(suffix, unit)| (Some(suffix), *unit));
    let number = (bits as f64 * 10.0 / unit as f64).round() / 10.0;
    suffix.map_or_else(|| number.to_string(), |suffix| format!("{number}{suffix}"))
}

impl fmt::Display for Rate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match RATE_UNITS.iter().find(|(_, unit)| self.0.is_multiple_of(*unit)) {
            Some((suffix, unit)) => write!(formatter, "{}{suffix}", self.0 / unit),
            None => self.0.fmt(formatter),
        }
    }
}

text_value!(Rate or_integer, "a rate like 500M", {
    "x-kubernetes-int-or-string": true, "maxLength": 20, "pattern": "^[0-9]+(\\.[0-9]+)?[kKMGT]?$",
});

/// A number of nodes, or a percentage of them like `10%`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeShare {
    number: u16,
    is_percentage: bool,
}

impl NodeShare {
    /// A percentage is rounded down, but is never no node at all.
    pub(crate) fn of(self, total: usize) -> usize {
        if self.is_percentage { (total * usize::from(self.number) / 100).max(1) } else { self.number.into() }
    }
}

impl FromStr for NodeShare {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let (digits, is_percentage) = text.strip_suffix('%').map_or((text, false), |digits| (digits, true));
        let allowed = 1..=if is_percentage { 100 } else { 9999 };
        let number = digits.parse().ok().filter(|number| allowed.contains(number));
        let advice = "is not a number of nodes: use 1 to 9999, or a percentage from 1% to 100%";
        number.map(|number| Self { number, is_percentage }).ok_or_else(|| invalid(text, advice))
    }
}

impl fmt::Display for NodeShare {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{}", self.number, if self.is_percentage { "%" } else { "" })
    }
}

text_value!(NodeShare or_integer, "a number of nodes, or a percentage like 10%", {
    "x-kubernetes-int-or-string": true, "minimum": 1, "maximum": 9999, "pattern": "^([1-9][0-9]{0,3}|([1-9][0-9]?|100)%)$",
});

/// A BGP community (RFC 1997), written like `65001:100`, `no-export` or `no-advertise`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Community(pub(crate) u32);

impl FromStr for Community {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let halves = match text {
            "no-export" => Some((0xffff, 0xff01)),
            "no-advertise" => Some((0xffff, 0xff02)),
            _ => text.split_once(':').and_then(|(high, low)| high.parse::<u16>().ok().zip(low.parse::<u16>().ok())),
        };
        let community = halves.map(|(high, low)| Self(u32::from(high) << 16 | u32::from(low)));
        community.ok_or_else(|| invalid(text, "is not a community: write two numbers up to 65535, like \"65001:100\""))
    }
}

impl fmt::Display for Community {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.0 >> 16, self.0 & 0xffff)
    }
}

text_value!(Community, "a community like 65001:100", {
    "type": "string", "maxLength": 12, "pattern": "^([0-9]{1,5}:[0-9]{1,5}|no-export|no-advertise)$",
});

/// A large BGP community (RFC 8092), written like `4200000001:1:2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LargeCommunity(pub(crate) [u32; 3]);

impl FromStr for LargeCommunity {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let numbers: Option<Vec<u32>> = text.splitn(4, ':').map(|number| number.parse().ok()).collect();
        let advice = "is not a large community: write three numbers up to 4294967295, like \"64501:1:2\"";
        numbers.and_then(|numbers| numbers.try_into().ok()).map(Self).ok_or_else(|| invalid(text, advice))
    }
}

impl fmt::Display for LargeCommunity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [asn, first, second] = self.0;
        write!(formatter, "{asn}:{first}:{second}")
    }
}

text_value!(LargeCommunity, "a large community like 64501:1:2", {
    "type": "string", "maxLength": 32, "pattern": "^[0-9]{1,10}:[0-9]{1,10}:[0-9]{1,10}$",
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_stop_at_both_ends() {
        assert!(Label::try_from(15).unwrap_err().to_string().contains("reserved"));
        assert!(Label::try_from(1 << 20).unwrap_err().to_string().contains("20 bits"));
        assert_eq!(Label::try_from(16).unwrap().get(), 16);
        assert_eq!(Label::try_from(1_048_575).unwrap().get(), 1_048_575);
    }

    #[test]
    fn a_port_is_a_number_or_a_rising_range() {
        let ports: Vec<PortRange> = serde_json::from_str(r#"[443, "6000-6010"]"#).unwrap();
        assert_eq!(ports, [PortRange { first: 443, last: 443 }, PortRange { first: 6000, last: 6010 }]);
        for text in ["0", "65535", "20-10", "1-", "http"] {
            assert!(text.parse::<PortRange>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_share_of_nodes_is_at_least_one() {
        let of = |text: &str, total: usize| text.parse::<NodeShare>().map(|share| share.of(total)).ok();
        assert_eq!([of("3", 2), of("10%", 29), of("1%", 5), of("100%", 7)], [3, 2, 1, 7].map(Some));
        assert_eq!(["0", "0%", "101%", "%", "1.5"].map(|text| of(text, 9)), [None; 5]);
    }

    #[test]
    fn rates_are_decimal() {
        assert_eq!("2.5G".parse(), Ok(Rate(2_500_000_000)));
        assert_eq!(Rate(2_500_000_000).to_string(), "2500M");
        assert_eq!([0, 500_000, 4_512_345].map(rough_rate), ["0", "500k", "4.5M"]);
        for text in ["0", "5Gi", "1e3M", "-1M", "G"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }
}
