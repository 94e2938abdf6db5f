//! What a Service is warned of.

/// These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    UnknownPool,
    NamespaceNotAllowed,
    NoIPv6Address,
    InvalidAddress,
    AddressTaken,
    PoolFull,
    WriteFailed,
    DNSFailed,
    SourceRanges,
    /// These two refuse nothing.
    LocalTrafficPolicy,
    DNSNotPublished,
}

/// Tenants read the message, so it names no other namespace.
pub type Warning = (Reason, String);
