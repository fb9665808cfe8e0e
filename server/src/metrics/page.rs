//! One scrape's metrics, on their way into Prometheus's text format.
//!
//! Nothing is counted here: each scrape builds a page from the statistics and drops it.

use prometheus::{
    TextEncoder,
    proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType},
};

#[derive(Default)]
pub struct Page(Vec<MetricFamily>);

/// A metric that has been declared, and takes its series.
pub struct Family<'a>(&'a mut MetricFamily);

/// What a series holds.
pub trait Sample {
    fn record(self, kind: MetricType, series: &mut Metric);
}

/// Durations in seconds: each bucket's upper bound and own count. The last bound is not used.
pub struct Distribution {
    pub buckets: Vec<(f64, u64)>,
    pub sum: f64,
}

impl Page {
    pub fn counter(&mut self, name: &str, help: &str) -> Family<'_> {
        self.declare(MetricType::COUNTER, name, help)
    }

    pub fn gauge(&mut self, name: &str, help: &str) -> Family<'_> {
        self.declare(MetricType::GAUGE, name, help)
    }

    pub fn histogram(&mut self, name: &str, help: &str) -> Family<'_> {
        self.declare(MetricType::HISTOGRAM, name, help)
    }

    /// The text of all metrics that have a series.
    pub fn encode(mut self) -> prometheus::Result<String> {
        self.0.retain(|family| !family.get_metric().is_empty());
        TextEncoder.encode_to_string(&self.0)
    }

    fn declare(&mut self, kind: MetricType, name: &str, help: &str) -> Family<'_> {
        let family = self.0.push_mut(MetricFamily::default());
        family.set_field_type(kind);
        family.set_name(name.to_owned());
        family.set_help(help.to_owned());
        Family(family)
    }
}

impl Family<'_> {
    /// Adds the only series.
    pub fn is(mut self, sample: impl Sample) {
        self.add(&[], sample);
    }

    /// Adds a series for each value of one label.
    pub fn by(
        mut self,
        label: &str,
        samples: impl IntoIterator<Item = (impl ToString, impl Sample)>,
    ) {
        for (value, sample) in samples {
            self.add(&[(label, &value.to_string())], sample);
        }
    }

    pub fn add(&mut self, labels: &[(&str, &str)], sample: impl Sample) {
        let labels = labels.iter().map(|&(name, value)| {
            let mut label = LabelPair::default();
            label.set_name(name.to_owned());
            label.set_value(value.to_owned());
            label
        });
        let mut series = Metric::from_label(labels.collect());
        sample.record(self.0.get_field_type(), &mut series);
        self.0.mut_metric().push(series);
    }
}

impl Sample for f64 {
    fn record(self, kind: MetricType, series: &mut Metric) {
        if kind == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(self);
            series.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(self);
            series.set_gauge(gauge);
        }
    }
}

impl Sample for u64 {
    fn record(self, kind: MetricType, series: &mut Metric) {
        (self as f64).record(kind, series);
    }
}

impl Sample for bool {
    fn record(self, kind: MetricType, series: &mut Metric) {
        f64::from(self).record(kind, series);
    }
}

impl Sample for Distribution {
    fn record(self, _: MetricType, series: &mut Metric) {
        let mut total = 0;
        let mut buckets = Vec::new();
        for (bound, count) in self.buckets {
            total += count;
            let bucket = buckets.push_mut(Bucket::default());
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(total);
        }
        // The encoder adds the bucket that has no bound.
        buckets.pop();
        let mut histogram = Histogram::default();
        histogram.set_bucket(buckets);
        histogram.set_sample_count(total);
        histogram.set_sample_sum(self.sum);
        series.set_histogram(histogram);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_accumulate_and_the_last_has_no_bound() {
        let mut page = Page::default();
        page.histogram("lag", "Lag.").is(Distribution {
            buckets: vec![(0.5, 2), (1.0, 0), (2.0, 3)],
            sum: 9.5,
        });
        let expected = "# HELP lag Lag.\n# TYPE lag histogram\n\
            lag_bucket{le=\"0.5\"} 2\nlag_bucket{le=\"1\"} 2\nlag_bucket{le=\"+Inf\"} 5\n\
            lag_sum 9.5\nlag_count 5\n";
        assert_eq!(page.encode().unwrap(), expected);
    }

    #[test]
    fn a_label_cannot_forge_a_series_and_a_metric_without_series_is_left_out() {
        let mut page = Page::default();
        page.counter("unused_total", "Unused.");
        page.gauge("up", "Up.").by("name", [("a\"} 0\nb\\", true)]);
        let expected = "# HELP up Up.\n# TYPE up gauge\nup{name=\"a\\\"} 0\\nb\\\\\"} 1\n";
        assert_eq!(page.encode().unwrap(), expected);
    }
}
