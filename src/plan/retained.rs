//! What stays of an earlier run's things while their owner may still turn up.

use crate::api::DeviceName;
use crate::kernel::model::{Class, Key, Route, Value};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Retained {
    Everything,
    Class(Class),
    RoutesThrough(DeviceName),
    LearnedRoutes,
    /// An eBPF program whose maps could not be taken over, until this has happened.
    Program {
        until: &'static str,
    },
}

impl Retained {
    pub fn program_until(&self) -> Option<&'static str> {
        if let Self::Program { until } = self { Some(until) } else { None }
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
