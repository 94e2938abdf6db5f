//! What the agent says about the translator's mappings.

use ipnet::Ipv4Net;

use super::Reconciler;
use super::query::MappingRow;
use crate::api::{Kind, LearnedMapping, MappingCounts, MappingTable, Object, short};
use crate::kernel::model::{Key, Mapping};
use crate::subsystems::bgp::Learned;

const MAX_LISTED_MAPPINGS: usize = 1000;

impl Reconciler {
    pub(super) fn mapping_row(&self, mapping: Mapping) -> MappingRow {
        let owner = self.delta.winner(&Key::Mapping(mapping.ipv4));
        let learned = self.learned.get(mapping.ipv4).filter(|_| owner.is_some_and(Object::is_protocol));
        MappingRow {
            ipv4: short(mapping.ipv4),
            ipv6: short(mapping.ipv6),
            source: owner.map_or("stale", |owner| if owner.is_protocol() { "bgp" } else { "static" }).to_owned(),
            name: owner.filter(|owner| !owner.is_protocol()).map(|owner| owner.id.name.to_string()),
            originator: learned.map(|learned| learned.originator),
            local_preference: learned.map(|learned| learned.local_preference),
        }
    }

    pub(super) fn mapping_rows(&self) -> Result<Vec<MappingRow>, String> {
        let mut mappings = self.kernel.datapath().mappings().map_err(|error| error.to_string())?;
        mappings.sort_unstable();
        Ok(mappings.into_iter().map(|mapping| self.mapping_row(mapping)).collect())
    }

    pub(super) fn mapping_table(&self) -> Option<MappingTable> {
        self.objects.singleton(Kind::Translator)?;
        let describe = |ipv4: Ipv4Net| {
            let Learned { ipv6, originator, local_preference } = *self.learned.get(ipv4)?;
            Some(LearnedMapping {
                ipv4: short(ipv4),
                ipv6: short(ipv6),
                originator: originator.to_string(),
                local_preference,
            })
        };
        let learned = self.learned.in_use().len();
        let configured = crate::plan::static_sides(&self.objects).filter(|side| side.addr().is_ipv4()).count();
        Some(MappingTable {
            counts: MappingCounts {
                configured: configured as u32,
                learned: learned as u32,
                ignored: self.learned.conflicts().len() as u32,
            },
            digest: format!("{:016x}", self.delta.mapping_digest),
            learned_mappings: self.learned.in_use().take(MAX_LISTED_MAPPINGS).filter_map(describe).collect(),
            learned_mappings_truncated: learned > MAX_LISTED_MAPPINGS,
        })
    }
}
