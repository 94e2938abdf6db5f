//! What stays of an earlier run's things while their owner may still turn up.

use crate::api::DeviceName;
use crate::kernel::model::{Class, Key, Route, Value};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Retained {
    Everything,
    Class(Class),
    RoutesThrough(DeviceName),
    LearnedRoutes,
    /// An eBPF program whose maps could not be taken over. The text says in status what it waits for.
    Program {
        waits_for: &'static str,
    },
}

impl Retained {
    pub fn program_waits_for(&self) -> Option<&'static str> {
        if let Self::Program { waits_for } = self { Some(waits_for) } else { None }
    }

    pub fn covers(self, key: &Key, found: Option<&Value>) -> bool {
        match (self, key, found) {
            (Self::Everything, ..) => true,
            (Self::Class(class), ..) => key.class() == class,
            (Self::RoutesThrough(device), Key::Route(_), Some(Value::Route(route))) => {
                **route == Route::through(device)
            }
            _ => false,
        }
    }
}
