//! Whatever needs a running agent, one folder each. Each meets it through [`Subsystem`], in its `subsystem.rs`,
//! except for `bfd`, which only serves `bgp` and `tracking`.

pub mod bfd;
pub mod bgp;
pub mod dtcp;
mod interface;
mod keyring;
mod query;
mod resync;
mod sections;
pub mod siit;
pub mod srv6;
pub mod tracking;

use std::path::Path;
use std::time::Duration;

pub use interface::{CatchingUp, Context, Subsystem, Waker};
pub use keyring::Keyring;
pub use query::{Answer, DeclaredRoute, Explained, Lookup, Query, RouteRow, Step};
pub use sections::Sections;

use crate::kernel::{Error, TranslatorProgram};

/// How long a port that another program has had is left to it. A pod's restart can take minutes.
const LEAVE_PORT_FOR: Duration = Duration::from_secs(30 * 60);

/// In the order in which they are called. None starts a thread or takes a port until an object needs it.
pub type Subsystems = Vec<Box<dyn Subsystem>>;

/// Also returns the program that the kernel's writer attaches for a Translator.
pub fn all(
    state_folder: &Path,
    max_mappings: u32,
    waker: &Waker,
) -> Result<(Subsystems, Box<dyn TranslatorProgram>), Error> {
    let (bfd, learned_mappings) = (bfd::Service::default(), siit::SharedMappings::default());
    let datapath = siit::Datapath::new(max_mappings);
    let subsystems: Subsystems = vec![
        Box::new(tracking::Tracking::new(&bfd, waker)),
        Box::new(bgp::Bgp::open(state_folder, &bfd, &learned_mappings, waker)?),
        // After BGP, so that it claims the mappings in the pass in which BGP offers them.
        Box::new(siit::Siit::new(&datapath, &learned_mappings)),
        Box::new(dtcp::Dtcp::open(state_folder, waker)?),
        Box::new(srv6::Srv6::new(waker)),
    ];
    Ok((subsystems, Box::new(datapath)))
}
