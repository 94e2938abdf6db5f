//! Reading and writing tc filters: flower filters, and the translator's program.

use std::collections::HashMap;
use std::sync::Arc;

use super::model::{
    Change, Filter, FilterKey, Hook, Interest, Key, Reading, TRANSLATOR_DEVICE, TRANSLATOR_FILTER, Traffic,
    TranslatorConfig, Value,
};
use super::netlink::tc::{self, Found, Place};
use super::write::Refusal;
use super::{Error, Kernel};

impl Kernel {
    /// The devices with filter hooks, and whether each has both of them.
    pub(super) fn hook_qdiscs(&mut self) -> Result<Vec<(u32, bool)>, Error> {
        self.socket.dump(&tc::dump_qdiscs(), |qdiscs: &mut Vec<_>, payload| {
            qdiscs.extend(tc::decode_hook_qdisc(payload));
            Ok(())
        })
    }

    pub(super) fn filters_on(&mut self, index: u32) -> Result<Vec<(Place, Found)>, Error> {
        let mut all = Vec::new();
        for hook in [Hook::Ingress, Hook::Egress] {
            all.extend(self.socket.dump(&tc::dump_filters(index, hook), |filters: &mut Vec<_>, payload| {
                filters.extend(tc::decode_filter(payload, hook, &self.devices));
                Ok(())
            })?);
        }
        Ok(all)
    }

    /// Every filter, with its value and its traffic if it is ours.
    fn each_filter(&mut self, mut each: impl FnMut(FilterKey, Option<(Filter, Traffic)>)) -> Result<(), Error> {
        for (index, _) in self.hook_qdiscs()?.into_iter().filter(|(_, is_clsact)| *is_clsact) {
            let Some(device) = self.devices.name(index) else { continue };
            for (place, found) in self.filters_on(index)? {
                let key = FilterKey { device, hook: place.hook, priority: place.priority, entry: 0 };
                match found {
                    Found::Flower(filter, traffic) if place.handle as u8 == self.protocol => {
                        each(FilterKey { entry: place.handle >> 8, ..key }, Some((filter, traffic)));
                    }
                    _ => each(key, None),
                }
            }
        }
        Ok(())
    }

    pub(super) fn read_filters(&mut self, interest: &dyn Interest) -> Result<Reading, Error> {
        let mut reading = Reading::default();
        self.each_filter(|key, ours| {
            reading.add(Key::Filter(key), ours.map(|(filter, _)| Value::Filter(Arc::new(filter))), interest)
        })?;
        Ok(reading)
    }

    pub fn filter_traffic(&mut self) -> Result<HashMap<FilterKey, Traffic>, Error> {
        let mut all = HashMap::new();
        self.each_filter(|key, ours| all.extend(ours.map(|(_, traffic)| (key, traffic))))?;
        Ok(all)
    }

    pub(super) fn place(&self, key: FilterKey) -> Result<Place, Refusal> {
        Ok(Place {
            index: self.devices.index(key.device)?,
            hook: key.hook,
            priority: key.priority,
            handle: key.entry << 8 | u32::from(self.protocol),
        })
    }

    /// Gives a device its hooks, and notes that they are ours if it had none.
    pub(super) fn add_hooks(&mut self, key: FilterKey) -> Result<Place, Refusal> {
        let place = self.place(key)?;
        match self.hook_qdiscs()?.into_iter().find(|(index, _)| *index == place.index) {
            Some((_, true)) => {}
            // There the kernel would hang an egress filter on the ingress.
            Some((_, false)) => return Err(Refusal::InTheWay("an `ingress` qdisc, where `clsact` is needed")),
            None => {
                if !self.devices.get(key.device).is_some_and(|device| device.is_ours) {
                    self.journal.edit(|entries| _ = entries.qdiscs.insert(place.index))?;
                }
                self.socket.send(&tc::put_clsact(place.index).create(false))?;
            }
        }
        Ok(place)
    }

    /// Writes a run of filters on one device, and returns those that failed by their place in it.
    pub(super) fn write_filters(&mut self, changes: &[Change]) -> Vec<(usize, Refusal)> {
        let (mut refusals, mut has_hooks) = (Vec::new(), false);
        for (at, change) in changes.iter().enumerate() {
            let Key::Filter(key) = change.key else { continue };
            let place = if change.after.is_some() && !has_hooks { self.add_hooks(key) } else { self.place(key) };
            has_hooks |= change.after.is_some() && place.is_ok();
            let request = place.and_then(|place| match &change.after {
                Some(Value::Filter(filter)) => {
                    Ok(tc::put_flower(place, filter, &self.devices)?.create(change.before.is_some()))
                }
                _ => Ok(tc::delete_flower(place)),
            });
            refusals
                .extend(request.and_then(|request| Ok(self.socket.send(&request)?)).err().map(|refusal| (at, refusal)));
        }
        if changes.iter().any(|change| change.after.is_none()) {
            refusals.extend(self.remove_idle_hooks().err().map(|error| (0, error.into())));
        }
        refusals
    }

    /// Takes back each clsact qdisc that we added, once nobody has a filter in it.
    pub(super) fn remove_idle_hooks(&mut self) -> Result<(), Error> {
        for index in self.journal.entries.qdiscs.clone() {
            if self.filters_on(index)?.is_empty() {
                // It may have gone with its device.
                _ = self.socket.send(&tc::delete_clsact(index));
                self.journal.edit(|entries| _ = entries.qdiscs.remove(&index))?;
            }
        }
        Ok(())
    }

    /// The name and ID of the program on the translator's device.
    fn attached_program(&mut self) -> Result<Option<(String, u32)>, Error> {
        let Some(device) = self.devices.get(TRANSLATOR_DEVICE).filter(|device| device.is_ours) else { return Ok(None) };
        Ok(self.filters_on(device.index)?.into_iter().find_map(|(place, found)| match found {
            Found::Program { name, id }
                if (place.hook, place.priority) == (TRANSLATOR_FILTER.hook, TRANSLATOR_FILTER.priority) =>
            {
                Some((name, id))
            }
            _ => None,
        }))
    }

    /// Whether packets are being translated by a program from an earlier run that could not be taken over.
    pub fn runs_earlier_program(&mut self) -> bool {
        self.attached_program()
            .is_ok_and(|attached| attached.is_some_and(|(_, id)| self.program.config_of(id).is_none()))
    }

    pub(super) fn read_mappings(&mut self) -> Result<Reading, Error> {
        if let Some((name, id)) = self.attached_program()? {
            self.program.adopt(&name, id);
        }
        let ours = self.program.mappings().map_err(|problem| Error::new(libc::EIO, problem.message))?;
        let ours = ours.into_iter().map(|mapping| (Key::Mapping(mapping.ipv4), Value::Mapping(mapping.ipv6)));
        Ok(Reading { ours: ours.collect(), ..Reading::default() })
    }

    pub(super) fn read_translator(&mut self) -> Result<Reading, Error> {
        let config = self.attached_program()?.and_then(|(_, id)| self.program.config_of(id));
        Ok(Reading::of(Key::Translator, config.map(|config| Value::Translator(Arc::new(config)))))
    }

    /// Replacing the filter is atomic, so packets move from an old program to a new one with no gap.
    pub(super) fn put_translator(&mut self, config: &TranslatorConfig) -> Result<(), Refusal> {
        let place = self.add_hooks(TRANSLATOR_FILTER)?;
        let (name, program) = (self.program.name(), self.program.configure(config, place.index)?);
        Ok(self.socket.send(&tc::put_program(place, program, &name).create(true))?)
    }

    pub(super) fn delete_translator(&mut self) -> Result<(), Refusal> {
        let place = self.place(TRANSLATOR_FILTER)?;
        Ok(self.socket.send(&tc::delete_program(place))?)
    }
}
