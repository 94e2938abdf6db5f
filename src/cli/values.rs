//! Reading the values of flags.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

pub fn label(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) =
        text.split_once('=').filter(|(key, _)| !key.is_empty()).ok_or("write it like role=border-relay")?;
    Ok((key.to_owned(), value.to_owned()))
}

/// Brackets may go round either family, so that a manifest need not know which its pod has.
pub fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    // A pod on the host's network has no address until a cloud's controller has given its node one.
    if let Some(port) = text.strip_prefix("[]:").and_then(|port| port.parse().ok()) {
        let has_ipv6 = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
        return Ok(SocketAddr::new(
            if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() },
            port,
        ));
    }
    text.parse()
        .or_else(|_| text.replace(['[', ']'], "").parse())
        .map_err(|_| "write it like 127.0.0.1:9213 or [::1]:9213")
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let duration = text.parse::<crate::api::Duration>().map_err(|error| error.to_string())?.get();
    if duration.as_millis() < 100 { Err("use 100ms or more".to_owned()) } else { Ok(duration) }
}

/// Sharing a number with the kernel, `ip route` or a routing daemon would mean deleting their routes.
pub fn route_protocol(text: &str) -> Result<u8, &'static str> {
    match text.parse() {
        Ok(0..=18 | 42 | 80 | 84 | 99 | 186..=198) => {
            Err("that number belongs to the kernel, to hand-made routes or to a routing daemon: choose another")
        }
        parsed => parsed.map_err(|_| "use a number from 19 to 255"),
    }
}
