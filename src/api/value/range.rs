//! Ranges of prefixes, for BGP's filters.

use std::fmt;
use std::str::FromStr;

use ipnet::IpNet;

use super::{InvalidValue, Prefix, invalid, spelling, text_value};

/// A prefix and those within it. `ge` and `le` bound their lengths, as in `0.0.0.0/0 ge 8 le 24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PrefixRange {
    within: IpNet,
    shortest: u8,
    longest: u8,
}

impl PrefixRange {
    /// Whether this prefix is in the range.
    pub fn contains(self, prefix: IpNet) -> bool {
        (self.shortest..=self.longest).contains(&prefix.prefix_len()) && self.within.contains(&prefix)
    }

    pub(crate) fn within(self) -> IpNet {
        self.within
    }

    /// Every prefix of both families.
    pub(crate) fn everything() -> Vec<Self> {
        [IpNet::V4(Default::default()), IpNet::V6(Default::default())].map(Self::from).into()
    }
}

impl From<IpNet> for PrefixRange {
    fn from(within: IpNet) -> Self {
        Self { within, shortest: within.prefix_len(), longest: within.max_prefix_len() }
    }
}

impl FromStr for PrefixRange {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let mut words = text.split(' ').filter(|word| !word.is_empty());
        let whole = Self::from(words.next().unwrap_or_default().parse::<Prefix>()?.0);
        let bounds = match words.collect::<Vec<_>>().as_slice() {
            [] => return Ok(whole),
            ["ge", shortest] => shortest.parse().ok().zip(Some(whole.longest)),
            ["le", longest] => Some(whole.shortest).zip(longest.parse().ok()),
            ["ge", shortest, "le", longest] => shortest.parse().ok().zip(longest.parse().ok()),
            _ => None,
        };
        let advice = || {
            let (shortest, longest) = (whole.shortest, whole.longest);
            spelling::of_prefix(text).unwrap_or_else(|| {
                format!("needs rising bounds from {shortest} to {longest}: write them like `0.0.0.0/0 ge 8 le 24`")
            })
        };
        let bounds =
            bounds.filter(|(shortest, longest)| [whole.shortest, *shortest, *longest, whole.longest].is_sorted());
        bounds.map(|(shortest, longest)| Self { shortest, longest, ..whole }).ok_or_else(|| invalid(text, advice()))
    }
}

impl fmt::Display for PrefixRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let whole = Self::from(self.within);
        write!(formatter, "{}", self.within)?;
        let bounds = [("ge", self.shortest, whole.shortest), ("le", self.longest, whole.longest)];
        bounds
            .into_iter()
            .filter(|(_, bound, widest)| bound != widest)
            .try_for_each(|(word, bound, _)| write!(formatter, " {word} {bound}"))
    }
}

text_value!(PrefixRange, "a prefix, with any bounds on length", {
    "type": "string", "maxLength": 64, "pattern": "^[0-9a-fA-F:.]+(/[0-9]+)?( +ge +[0-9]+)?( +le +[0-9]+)?$",
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_limit_the_lengths() {
        let lengths = |text: &str| {
            let range: PrefixRange = text.parse().unwrap();
            assert_eq!(range.to_string(), text);
            Vec::from_iter(
                (0..=32).filter(|length| range.contains(IpNet::new([192, 0, 2, 0].into(), *length).unwrap().trunc())),
            )
        };
        assert_eq!(lengths("192.0.2.0/30"), [30, 31, 32]);
        assert_eq!(lengths("0.0.0.0/0 le 0"), [0]);
        assert_eq!(lengths("0.0.0.0/0 ge 23 le 24"), [23, 24]);
        assert_eq!(lengths("::/0"), [0; 0]);
        for text in ["192.0.2.0/24 le 23", "192.0.2.0/24 ge 33", "::/0 le 8 ge 4", "::/0 ge 9 le 8", "192.0.2.1/24", ""]
        {
            assert!(text.parse::<PrefixRange>().is_err(), "{text}");
        }
    }
}
