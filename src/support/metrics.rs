//! Writing Prometheus metrics.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::encode;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
enum Samples {
    Gauges(BTreeMap<Labels, u64>),
    Counters(BTreeMap<Labels, u64>),
    Seconds(Duration),
}

/// One scrape's metrics, each as its name, its help and its samples.
#[derive(Debug, Default)]
pub struct Metrics(Vec<(&'static str, &'static str, Samples)>);

/// Samples with the same labels add up.
fn summed<const N: usize>(
    names: [&'static str; N],
    samples: impl IntoIterator<Item = ([String; N], u64)>,
) -> BTreeMap<Labels, u64> {
    // The library writes values as they are, so nothing that could end one may be left in.
    let plain =
        |value: String| value.replace(|letter: char| !letter.is_ascii_graphic() || "\"\\".contains(letter), "_");
    let mut sums = BTreeMap::new();
    for (values, value) in samples {
        *sums.entry(names.into_iter().zip(values.map(plain)).collect()).or_default() += value;
    }
    sums
}

impl Metrics {
    pub fn gauge(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.gauges(name, help, [], [([], value)]);
    }

    pub fn counter(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.counters(name, help, [], [([], value)]);
    }

    pub fn seconds(&mut self, name: &'static str, help: &'static str, value: Duration) {
        self.0.push((name, help, Samples::Seconds(value)));
    }

    pub fn gauges<const N: usize>(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: [&'static str; N],
        samples: impl IntoIterator<Item = ([String; N], u64)>,
    ) {
        self.0.push((name, help, Samples::Gauges(summed(labels, samples))));
    }

    pub fn counters<const N: usize>(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: [&'static str; N],
        samples: impl IntoIterator<Item = ([String; N], u64)>,
    ) {
        self.0.push((name, help, Samples::Counters(summed(labels, samples))));
    }

    pub fn text(self) -> String {
        let (mut registry, mut text) = (Registry::with_prefix("fibula"), String::new());
        registry.register_collector(Box::new(self));
        // Writing to a string cannot fail.
        _ = encode(&mut text, &registry);
        text
    }
}

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for (name, help, samples) in &self.0 {
            let kind = if matches!(samples, Samples::Gauges(_)) { MetricType::Gauge } else { MetricType::Counter };
            let mut metric = encoder.encode_descriptor(name, help, None, kind)?;
            match samples {
                Samples::Seconds(time) => metric.encode_counter::<Labels, _, u64>(&time.as_secs_f64(), None)?,
                Samples::Gauges(all) | Samples::Counters(all) => {
                    for (labels, value) in all {
                        let write = |metric: &mut MetricEncoder<'_>| match kind {
                            MetricType::Gauge => metric.encode_gauge(value),
                            _ => metric.encode_counter::<Labels, _, u64>(value, None),
                        };
                        if labels.is_empty() { write(&mut metric) } else { write(&mut metric.encode_family(labels)?) }?;
                    }
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_add_a_label_or_a_line() {
        let mut metrics = Metrics::default();
        metrics.gauges("things", "Things", ["name"], [(["a\",b=\"c\\\n\x1b".to_owned()], 1)]);
        assert!(metrics.text().contains("\nfibula_things{name=\"a_,b=_c___\"} 1\n"));
    }
}
