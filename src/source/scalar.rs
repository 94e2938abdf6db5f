//! What YAML makes of text with no quotes. It follows kubectl, so that a file means the same here and in a cluster.

use super::tree::{Element, Shape};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScalarType {
    Text,
    Boolean(bool),
    Integer(i64),
    /// A fraction, a huge number, or digits after a zero, which some read as octal and some as decimal.
    OtherNumber,
}

impl ScalarType {
    pub fn of(element: Element<'_>) -> Self {
        if element.shape() == Shape::Plain { Self::of_plain(element.text()) } else { Self::Text }
    }

    pub fn of_plain(text: &str) -> Self {
        let is_any = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
        if is_any(&["true", "yes", "on", "y"]) {
            return Self::Boolean(true);
        }
        if is_any(&["false", "no", "off", "n"]) {
            return Self::Boolean(false);
        }
        if is_any(&[".inf", "+.inf", "-.inf", ".nan"]) {
            return Self::OtherNumber;
        }
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        if !unsigned.starts_with(|first: char| first.is_ascii_digit() || first == '.') || text.contains([':', '/']) {
            return Self::Text;
        }
        let number = unsigned.replace('_', "");
        let (digits, radix) = match number.as_bytes() {
            [b'0', b'x' | b'X', ..] => (&number[2..], 16),
            [b'0', b'o' | b'O', ..] => (&number[2..], 8),
            [b'0', b'b' | b'B', ..] => (&number[2..], 2),
            _ => (number.as_str(), 10),
        };
        match i64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with(['+', '-'])) {
            Some(_) if has_leading_zero(&number) => Self::OtherNumber,
            Some(size) => Self::Integer(if text.starts_with('-') { -size } else { size }),
            None if number.parse().is_ok_and(f64::is_finite) => Self::OtherNumber,
            None => Self::Text,
        }
    }

    /// What YAML takes it for, if that is not text.
    pub fn other_type(self) -> Option<&'static str> {
        match self {
            Self::Text => None,
            Self::Boolean(_) => Some("a boolean"),
            Self::Integer(_) | Self::OtherNumber => Some("a number"),
        }
    }
}

pub fn has_leading_zero(text: &str) -> bool {
    text.len() > 1 && text.starts_with('0') && text.bytes().all(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::ScalarType::{self, *};

    #[test]
    fn plain_text_means_what_it_does_to_kubectl() {
        for (texts, expected) in [
            ("edge 192.0.2.1 65001:10 6000-6010 5G 0x 0x-1 1e999 inf - . 2001:db8::/32 0é", Text),
            ("true Yes ON y", Boolean(true)),
            ("false NO off n", Boolean(false)),
            ("16 +16 0x10 0o20 0b1_0000 1_6", Integer(16)),
            ("-16 -0x10", Integer(-16)),
            ("0", Integer(0)),
            ("010 08 1.10 1e3 .5 .inf 99999999999999999999", OtherNumber),
        ] {
            for text in texts.split(' ') {
                assert_eq!(ScalarType::of_plain(text), expected, "{text}");
            }
        }
    }
}
