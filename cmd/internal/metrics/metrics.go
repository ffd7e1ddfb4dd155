// Package metrics serves Prometheus metrics whose values are read when they are asked for.
package metrics

import (
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Registry is the metrics of one process.
type Registry struct{ *prometheus.Registry }

// New returns a registry with the Go runtime's and the process's own metrics.
func New() Registry {
	r := prometheus.NewRegistry()
	r.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return Registry{r}
}

// Mux serves the metrics at /metrics.
func (r Registry) Mux() *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(r, promhttp.HandlerOpts{MaxRequestsInFlight: 4, Timeout: 30 * time.Second}))
	return mux
}

// OnScrape has collect called for each scrape.
func (r Registry) OnScrape(collect func(Sink)) { r.MustRegister(collector(collect)) }

type collector func(Sink)

func (collector) Describe(chan<- *prometheus.Desc)       {}
func (c collector) Collect(out chan<- prometheus.Metric) { c(Sink{out}) }

// Sink takes values. Names get the prefix certloop_, and labels come as name, value.
type Sink struct{ out chan<- prometheus.Metric }

// Gauge reports a value that can fall.
func (s Sink) Gauge(name, help string, value float64, labels ...string) {
	s.emit(prometheus.GaugeValue, name, help, value, labels)
}

// Counter reports a value that only rises.
func (s Sink) Counter(name, help string, value uint64, labels ...string) {
	s.emit(prometheus.CounterValue, name, help, float64(value), labels)
}

// Flag reports 1 or 0.
func (s Sink) Flag(name, help string, on bool, labels ...string) {
	value := 0.0
	if on {
		value = 1
	}
	s.Gauge(name, help, value, labels...)
}

// Time reports a Unix time, unless it is zero.
func (s Sink) Time(name, help string, t time.Time, labels ...string) {
	if !t.IsZero() {
		s.Gauge(name+"_timestamp_seconds", help, float64(t.Unix()), labels...)
	}
}

func (s Sink) emit(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	fixed := prometheus.Labels{}
	for i := 0; i < len(labels); i += 2 {
		fixed[labels[i]] = strings.ToValidUTF8(labels[i+1], "?")
	}
	s.out <- prometheus.MustNewConstMetric(prometheus.NewDesc("certloop_"+name, help, nil, fixed), kind, value)
}
