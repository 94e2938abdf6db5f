//! The test lab: network namespaces, real traffic, real agents and a real API server.
//!
//! Every check goes through `ip`, `tc`, `tcpdump` or a socket, never through Fibula's own reader.

#![allow(dead_code, unused_imports, reason = "each test program uses a part of the lab")]

mod agent;
mod bad_objects;
pub mod bgp;
mod capture;
pub mod chaos;
mod cluster;
pub mod crowd;
pub mod emergency;
pub mod exchange;
mod guest;
mod host;
pub mod kubelet;
mod neighbours;
pub mod paths;
mod process;
pub mod promises;
mod relay;
pub mod released;
mod router;
pub mod satellite;
pub mod srv6;
pub mod stock_bgp;
mod traffic;
pub mod two_uplinks;
pub mod vpn;

use std::env;
use std::time::{Duration, Instant};

pub use agent::{Agent, CAPABILITIES, FIBULA, NOTHING, object, secret};
pub use bad_objects::BAD_OBJECTS;
pub use capture::{Capture, Monitor};
pub use cluster::{Cluster, Kubectl, program};
pub use guest::{in_guest_booted_with, in_own_guest, in_plain_guest, is_in_own_guest, run_self_in_guest};
pub use host::{Host, wire};
pub use neighbours::{Frr, Verdict};
pub use process::{Daemon, Ran, run};
pub use relay::Relay;
pub use router::Router;
pub use traffic::{CLOSED_PORT, Connection, Flow, OPEN_PORT, assert_firewalled, tcp, tcp_to_port, udp};

/// Long, because it is reached only when a test fails and emulation on a busy machine is slow.
pub const TIMEOUT: Duration = Duration::from_secs(90);

pub fn repository(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

/// Where `tests/setup` keeps what it has fetched and built.
pub fn cache(path: &str) -> String {
    let user_cache = env::var("XDG_CACHE_HOME").unwrap_or_else(|_| env::var("HOME").unwrap() + "/.cache");
    format!("{}/{path}", env::var("FIBULA_CACHE").unwrap_or(user_cache + "/fibula"))
}

pub fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

pub fn documents(yaml: &str) -> Vec<serde_json::Value> {
    let each = yaml.split("\n---\n").map(|document| serde_saphyr::from_str::<serde_json::Value>(document).unwrap());
    each.filter(|document| !document.is_null()).collect()
}

/// Every fenced block of the README and the manual, as its opening words and its text.
pub fn doc_blocks() -> Vec<(String, String)> {
    let pages = std::fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.chain(["README.md", "CONTRIBUTING.md"].map(|page| repository(page).into()));
    let text: String = pages.map(|page| std::fs::read_to_string(page).unwrap()).collect();
    let fenced = text.split("\n```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    fenced.map(|(words, text)| (words.to_owned(), text.to_owned())).collect()
}

/// The one block that opens with these words.
pub fn doc_block(words: &str) -> String {
    let [(_, text)] = Vec::from_iter(doc_blocks().into_iter().filter(|block| block.0 == words)).try_into().unwrap();
    text
}

/// Polls until `look` finds something. Its last error explains a failure.
#[track_caller]
pub fn eventually<T>(what: &str, mut look: impl FnMut() -> Result<T, String>) -> T {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(2));
    loop {
        match look() {
            Ok(found) => return found,
            Err(last) => assert!(started.elapsed() < TIMEOUT, "gave up waiting until {what}. Last seen:\n{last}"),
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()).ok_or_else(String::new));
}

/// Polls until some text contains `wanted`, and returns the text.
#[track_caller]
pub fn until_contains(wanted: &str, mut read: impl FnMut() -> String) -> String {
    eventually(&format!("{wanted:?} appears"), || {
        let text = read();
        if text.contains(wanted) { Ok(text) } else { Err(text) }
    })
}

#[track_caller]
pub fn assert_contains(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "{wanted:?} is not in:\n{text}");
}

#[track_caller]
pub fn assert_lacks(text: &str, unwanted: &str) {
    assert!(!text.contains(unwanted), "{unwanted:?} is in:\n{text}");
}
