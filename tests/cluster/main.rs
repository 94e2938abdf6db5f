//! Tests against a real API server, under the roles in `manifests/rbac.yaml`.

#[path = "../lab/mod.rs"]
mod lab;

mod bgp;
mod crowded;
mod docs;
mod emergency;
mod faults;
mod gitops;
mod lockout;
mod monitoring;
mod platforms;
mod rollback;
mod rollout;
mod saved;
mod services;
mod stale;
mod status;
mod whole_way;
