//! Why an object is not ready.

use std::fmt;

/// The `reason` of a condition or a failure. These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// The spec breaks a rule.
    Invalid,
    /// The change cut the node off from the API server, and was undone.
    RolledBack,
    /// It is not known yet, as when a change has still to be shown not to cut the node off.
    Verifying,
    /// The kernel lacks an option.
    Unsupported,
    /// An older object, or something that Fibula did not make, is in the way.
    Conflict,
    DeviceNotFound,
    DeviceDown,
    /// A next hop's probe or BFD session has failed.
    NextHopDown,
    /// An address that the object needs cannot be reached.
    NoRoute,
    /// No path can be computed.
    NoPath,
    /// The object disagrees with how this node is set up.
    Mismatch,
    /// The translator holds as many mappings as it can.
    TableFull,
    /// The kernel refused.
    KernelError,
    /// Another program's route to the same prefix has a lower metric.
    Shadowed,
    /// Another program keeps undoing it.
    Contested,
    /// With no agent: the kernel differs from the files.
    NotApplied,
    TranslatorNotReady,
    /// It does nothing at all under `fibula apply`.
    NeedsAgent,
    SecretNotFound,
    /// A protocol's port cannot be used.
    PortUnavailable,
    PeerDown,
    /// A BGP session is up, but the BFD that should guard it is not.
    BFDDown,
    /// A receiver hears no feed, or none has given it an address.
    NoLease,
    /// The upstream is lost, and no provider has been chosen.
    NoProvider,
    /// An advertised mapping's health check fails.
    Unhealthy,
    NotAnnounced,
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub reason: Reason,
    /// What went wrong and what to do.
    pub message: String,
}

impl Problem {
    pub fn needs_agent(protocol: &str) -> Self {
        let advice = format_args!("needs a running agent, which is what speaks {protocol}: run `fibula agent -f`");
        Self::new(Reason::NeedsAgent, advice)
    }

    pub fn new(reason: Reason, message: impl fmt::Display) -> Self {
        Self { reason, message: message.to_string() }
    }

    /// Keeps whichever of two problems is nearer the root cause, which is the order of [`Reason`].
    pub fn keep_worse(slot: &mut Option<Self>, other: Self) {
        if slot.as_ref().is_none_or(|held| other.reason < held.reason) {
            *slot = Some(other);
        }
    }
}
