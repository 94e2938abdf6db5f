//! The Lease by which an agent shows that it is alive.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::jiff::Timestamp;

/// Marks the Leases that are agents' heartbeats.
pub const HEARTBEAT_LABEL: &str = "fibula.dev/heartbeat";

/// How far an agent's clock may be behind before a heartbeat that is seen for the first time is taken for old.
const CLOCK_ALLOWANCE: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Heartbeat {
    pub node: String,
    /// Only ever compared with the last one, because the agent's clock may be wrong.
    pub renewed: i64,
    pub lasts: Duration,
    /// How old it certainly was when it was first seen.
    pub age: Duration,
}

impl Heartbeat {
    pub fn of(lease: Lease) -> Option<Self> {
        let spec = lease.spec?;
        let renewed = spec.renew_time?.0;
        Some(Self {
            node: spec.holder_identity?,
            renewed: renewed.as_microsecond(),
            lasts: Duration::from_secs(spec.lease_duration_seconds?.try_into().ok()?),
            age: Duration::try_from(Timestamp::now().duration_since(renewed))
                .unwrap_or_default()
                .saturating_sub(CLOCK_ALLOWANCE),
        })
    }

    /// How old it is, given the node's last renewal. None if it is that same one.
    pub fn age_after(&self, last: Option<i64>) -> Option<Duration> {
        match last {
            Some(last) if last == self.renewed => None,
            Some(last) if last < self.renewed => Some(Duration::ZERO),
            // An earlier one comes from a backup.
            _ => Some(self.age),
        }
    }
}
