//! Leader election on a Lease.

use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::api::{Api, PostParams};
use tokio::sync::watch;

use crate::kube::{Failure, client};

const NAME: &str = "fibula-controller";

pub struct Election {
    pub api: Api<Lease>,
    pub identity: String,
    pub duration: Duration,
}

impl Election {
    /// Keeps `leads_until` at the time up to which this controller may write, or at None.
    pub async fn run(&self, leads_until: watch::Sender<Option<Instant>>) {
        let (mut last_seen, mut last_failure) = (None, None);
        loop {
            let started = Instant::now();
            let outcome = self.try_to_lead(&mut last_seen).await;
            match &outcome {
                // It stops well before anyone else may start.
                Ok(leads) => _ = leads_until.send_replace(leads.then_some(started + self.duration * 2 / 3)),
                Err(failure) if last_failure.as_ref() != Some(failure) => {
                    tracing::warn!("cannot use the Lease {NAME}: {failure}")
                }
                Err(_) => {}
            }
            last_failure = outcome.err();
            tokio::time::sleep(self.duration / 6).await;
        }
    }

    /// A holder has lapsed when its Lease has stayed the same for its duration by our own clock.
    /// Every write names the version that it saw, so of two rivals only one succeeds.
    async fn try_to_lead(&self, last_seen: &mut Option<(Option<String>, Instant)>) -> Result<bool, Failure> {
        let found = client::request(self.api.get_opt(NAME)).await?;
        let mut lease = found.clone().unwrap_or(Lease {
            metadata: ObjectMeta { name: Some(NAME.to_owned()), ..ObjectMeta::default() },
            spec: None,
        });
        let old = lease.spec.take().unwrap_or_default();
        let version = &lease.metadata.resource_version;
        last_seen.take_if(|(seen, _)| seen != version);
        let unchanged_for = last_seen.get_or_insert((version.clone(), Instant::now())).1.elapsed();

        let holder = old.holder_identity.as_deref().unwrap_or_default();
        let is_ours = holder == self.identity;
        if !is_ours
            && !holder.is_empty()
            && unchanged_for.as_secs() < old.lease_duration_seconds.unwrap_or_default().max(0) as u64
        {
            return Ok(false);
        }
        let now = Some(MicroTime(Timestamp::now()));
        lease.spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(self.duration.as_secs_f32().ceil() as i32),
            acquire_time: if is_ours { old.acquire_time } else { now.clone() },
            renew_time: now,
            lease_transitions: Some(
                old.lease_transitions.unwrap_or_default().saturating_add((!is_ours && found.is_some()).into()),
            ),
            ..LeaseSpec::default()
        });
        let written = match found {
            Some(_) => client::request(self.api.replace(NAME, &PostParams::default(), &lease)).await,
            None => client::request(self.api.create(&PostParams::default(), &lease)).await,
        };
        match written {
            Err(Failure { status: Some(409), .. }) => Ok(false),
            written => written.map(|_| true),
        }
    }

    /// Lets another controller take over at once.
    pub async fn resign(&self) -> Result<(), Failure> {
        let mut lease = client::request(self.api.get(NAME)).await?;
        if lease
            .spec
            .as_mut()
            .and_then(|spec| spec.holder_identity.take_if(|holder| *holder == self.identity))
            .is_some()
        {
            client::request(self.api.replace(NAME, &PostParams::default(), &lease)).await?;
        }
        Ok(())
    }
}
