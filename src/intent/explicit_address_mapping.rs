//! ExplicitAddressMapping.

use ipnet::IpNet;

use super::translator::steering_route;
use super::{Claim, Draft};
use crate::api::{Object, Reason, Role, Spec};
use crate::kernel::model::{Key, Mapping, Value};

/// The side that arrives from outside, and so must be steered into the translator.
fn outer_side(mapping: Mapping, role: Role) -> IpNet {
    match role {
        Role::BorderRelay => mapping.ipv4.into(),
        Role::EdgeRelay => mapping.ipv6.into(),
    }
}

/// What a mapping needs, whether it is static or learned.
pub fn mapping_claims(mapping: Mapping, role: Role) -> [(Key, Claim); 2] {
    let entry = Claim { value: Some(Value::Mapping(mapping.ipv6)), is_shared: false };
    [(Key::Mapping(mapping.ipv4), entry), steering_route(outer_side(mapping, role))]
}

pub(super) fn describe(mapping: Mapping, translator: Option<&Object>, draft: &mut Draft<'_>) {
    let Some(Ok(Spec::Translator(translator))) = translator.map(|translator| &translator.spec) else { return };
    let role = translator.role.unwrap_or_default();
    draft.intent.claims.extend(mapping_claims(mapping, role));
    let side = outer_side(mapping, role);
    draft.check_main_table([side].into_iter());
    if side.prefix_len() == side.max_prefix_len() && draft.host.local_address(side.addr()).is_some() {
        let advice = format_args!(
            "{} is an address of this node, so its packets never reach the translator: remove the address",
            side.addr()
        );
        draft.fail(Reason::Conflict, advice);
    }
}
