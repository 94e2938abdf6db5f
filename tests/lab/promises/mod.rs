//! A seeded property test in which real packets are the judge. On a random node, through random edits and events:
//!
//! 1. an object that is `Ready` carries a packet to where it says, and opens no hole in the firewall;
//! 2. what is not Fibula's is as on a twin with no agent, and still carries packets;
//! 3. after `cleanup` the node is as that twin.

mod network;
mod objects;
mod wire;

use std::cell::Cell;
use std::time::{Duration, Instant};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestCaseError, TestRunner};

use self::network::{Event, Network, Setup};
use self::objects::Object;
use self::wire::{Probe, Wire};
use super::{Agent, NOTHING, TIMEOUT, object};

const SLOTS: usize = 5;
/// Once a fault is known, shrinking it need not wait for ever each time.
const SHRINKING_TIMEOUT: Duration = Duration::from_secs(8);

#[derive(Clone, Debug)]
enum Step {
    Put(usize, Object),
    Delete(usize),
    Restart,
    Event(Event),
}

fn any_step(has_full_kernel: bool) -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => (0..SLOTS, objects::any(has_full_kernel)).prop_map(|(slot, object)| Step::Put(slot, object)),
        1 => (0..SLOTS).prop_map(Step::Delete),
        1 => Just(Step::Restart),
        8 => network::any_event(has_full_kernel).prop_map(Step::Event),
    ]
}

/// `FIBULA_SEED` tries other cases.
pub fn check(cases: u32, seed: u64, has_full_kernel: bool) {
    let seed = std::env::var("FIBULA_SEED").map_or(seed, |given| given.parse().unwrap());
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        max_shrink_time: 180_000,
        failure_persistence: None,
        ..Config::default()
    };
    let case = (
        network::any_setup(has_full_kernel),
        vec(objects::any(has_full_kernel), 0..=SLOTS),
        vec(any_step(has_full_kernel), 0..8),
    );
    let timeout = Cell::new(TIMEOUT);
    let outcome = TestRunner::new(config).run(&case, |(setup, objects, steps)| {
        run(setup, objects, &steps, timeout.get()).map_err(|fault| {
            timeout.set(SHRINKING_TIMEOUT);
            TestCaseError::fail(fault)
        })
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

struct Trial<'a> {
    net: &'a Network,
    twin: &'a Network,
    wire: Wire,
    agent: Agent<'a>,
    slots: [Option<Object>; SLOTS],
    edits: usize,
    timeout: Duration,
}

fn run(setup: Setup, objects: Vec<Object>, steps: &[Step], timeout: Duration) -> Result<(), String> {
    let (net, twin) = (&Network::new(setup), &Network::new(setup));
    let slots = std::array::from_fn(|slot| objects.get(slot).copied());
    let agent = net.node.start_agent(NOTHING, "--resync 24h");
    let mut trial = Trial { net, twin, wire: Wire::open(net), agent, slots, edits: 0, timeout };
    trial.edit();
    trial.until_promises_hold(false)?;
    for step in steps {
        trial.take(step);
        trial.until_promises_hold(false).map_err(|fault| format!("after {step:?}: {fault}"))?;
    }
    // Or an agent that never said `Ready` would pass.
    [net, twin].into_iter().for_each(Network::heal);
    trial.until_promises_hold(true).map_err(|fault| format!("once all is well again: {fault}"))?;
    trial.agent.daemon.stop();
    net.node.cleanup();
    same("after cleanup", &net.snapshot(), &twin.snapshot())
}

fn same(what: &str, node: &str, twin: &str) -> Result<(), String> {
    let only = |first: &str, second: &str| {
        Vec::from_iter(first.lines().filter(|line| !second.lines().any(|other| other == *line))).join("\n")
    };
    (node == twin).then_some(()).ok_or_else(|| {
        format!("{what}, only the node has\n{}\nand only its twin\n{}", only(node, twin), only(twin, node))
    })
}

impl Trial<'_> {
    fn objects(&self) -> impl Iterator<Item = (usize, Object)> + use<> {
        self.slots.into_iter().enumerate().filter_map(|(slot, object)| Some((slot, object?)))
    }

    fn edit(&mut self) {
        self.edits += 1;
        let mut documents = Vec::from_iter(self.objects().map(|(slot, object)| object.manifest(slot)));
        documents.extend(self.slots.contains(&Some(Object::Mapping)).then(objects::translator));
        // Its name shows in the status when the agent has caught up.
        documents.push(object(
            "StaticRoute",
            &format!("edit-{}", self.edits),
            "destinations: ['2001:db8:ffff::1'], type: Blackhole, table: 77",
        ));
        self.agent.edit(&documents.concat());
    }

    fn take(&mut self, step: &Step) {
        match step {
            Step::Put(slot, object) => self.slots[*slot] = Some(*object),
            Step::Delete(slot) => self.slots[*slot] = None,
            Step::Restart => {
                self.agent.daemon.kill();
                return self.agent =
                    self.net.node.agent_with(&format!("-f {} --resync 24h", self.agent.file.display()));
            }
            Step::Event(event) => return [self.net, self.twin].into_iter().for_each(|net| net.undergo(*event)),
        }
        self.edit();
    }

    fn until_promises_hold(&mut self, all_must_be_ready: bool) -> Result<(), String> {
        let edit = format!("\"edit-{}\"", self.edits);
        let (started, mut delivered) = (Instant::now(), [false; SLOTS]);
        loop {
            let status = self.agent.until_status("it has the last edit", |status| status.to_string().contains(&edit));
            let is_ready = |slot: usize| {
                status["objects"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .any(|object| object["name"] == format!("slot-{slot}") && object["ready"] == true)
            };
            let mut outcome = Ok(());
            for (slot, object) in self.objects().filter(|(slot, _)| is_ready(*slot) || all_must_be_ready) {
                if !is_ready(slot) {
                    outcome = Err(format!("{object:?} is not ready"));
                } else if !delivered[slot] {
                    delivered[slot] = self.carries(&object.probes(slot, self.net))?;
                    outcome = outcome.and(
                        delivered[slot].then_some(()).ok_or(format!("{object:?} is Ready, but its packet is lost")),
                    );
                }
            }
            if outcome.is_ok() && !self.carries(&self.net.foreign_probes())? {
                outcome = Err("another program's route has stopped working".to_owned());
            }
            match outcome.and_then(|()| {
                same("of others' routes and rules", &self.net.foreign_state(), &self.twin.foreign_state())
            }) {
                Ok(()) => return Ok(()),
                Err(fault) if started.elapsed() > self.timeout => {
                    return Err(format!(
                        "{fault}\n{}\n{}",
                        self.agent.ask("status").stdout,
                        self.net.node.our_routes()
                    ));
                }
                Err(_) => {}
            }
        }
    }

    fn carries(&mut self, probes: &[Probe]) -> Result<bool, String> {
        probes.iter().try_fold(true, |so_far, probe| Ok(so_far & self.wire.carries(probe, self.net)?))
    }
}
