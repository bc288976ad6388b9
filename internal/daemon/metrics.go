package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/hybridfs/hybridfs/internal/control/stats"
)

const httpTimeout = 10 * time.Second

// ParseMetricsAddress reads HOST:PORT, or a bare port, which means loopback.
func ParseMetricsAddress(text string) (string, error) {
	if !strings.Contains(text, ":") {
		text = "127.0.0.1:" + text
	}
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return "", errors.New("write a port or HOST:PORT, such as 9100")
	}
	return text, nil
}

// metricsServer may be nil, and then does nothing.
type metricsServer struct {
	listener net.Listener
	http     http.Server
}

func listenForMetrics(address string) (*metricsServer, error) {
	if address == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--metrics: %w", err)
	}
	return &metricsServer{listener: listener}, nil
}

func (s *metricsServer) serve(d *Daemon) {
	if s == nil {
		return
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		collector(d.Totals),
	)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	s.http = http.Server{
		Handler:      mux,
		ReadTimeout:  httpTimeout,
		WriteTimeout: httpTimeout,
		ErrorLog:     slog.NewLogLogger(d.log.Handler(), slog.LevelWarn),
	}
	d.log.Info("serving metrics", "url", "http://"+s.listener.Addr().String()+"/metrics")
	go func() { _ = s.http.Serve(s.listener) }()
}

func (s *metricsServer) close() {
	if s != nil {
		s.http.Close()
		s.listener.Close()
	}
}

// collector takes one snapshot for each scrape. It names no file: the endpoint is open to all.
type collector func() (stats.Mount, error)

// Describe leaves the collector unchecked, since the channels and reasons vary.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	m, err := c()
	if err != nil {
		return
	}
	e := emitter(out)
	e.value(prometheus.GaugeValue, "info", "The mount's settings.", 1, "policy", m.Policy, "write_policy", m.WritePolicy)
	e.gauge("capacity_bytes", "File data that the cache can hold.", m.CapacityBytes)
	e.gauge("cached_bytes", "File data in the cache.", m.CachedBytes)
	e.gauge("dirty_bytes", "File data that backing does not have yet.", m.DirtyBytes)
	e.gauge("pinned_bytes", "File data that is pinned in the cache.", m.PinnedBytes)
	e.gauge("tree_bytes", "What names and attributes take on the SSD.", m.TreeBytes)
	e.gauge("tree_entries", "Names on the SSD.", m.TreeEntries)
	e.gauge("exclusive", "1 if backing changes only through this mount.", oneIf(m.Exclusive))
	e.gauge("healthy", "1 while the SSD and backing both work.", oneIf(m.Health == stats.Healthy))
	for _, state := range []stats.BackingState{stats.BackingOK, stats.BackingAway, stats.BackingHung} {
		e.value(prometheus.GaugeValue, "backing_state", "1 for the state that backing is in.", float64(oneIf(m.BackingState == state)), "state", string(state))
	}
	e.counter("backing_calls_total", "Calls made on backing.", m.BackingCalls)
	e.counter("backing_wakeups_total", "Calls on backing that followed a minute of silence.", m.BackingWakeupCount)
	e.gauge("safe_to_remove", "1 if backing has everything that the cache holds.", oneIf(m.SafeToRemove))
	e.counter("read_hits_total", "4 KiB blocks read from the cache.", m.ReadHits)
	e.counter("read_misses_total", "4 KiB blocks read from backing.", m.ReadMisses)
	e.gauge("ram_cached_bytes", "File data in the RAM tier.", m.RAMCachedBytes)
	e.counter("ram_hits_total", "Cache hits that the RAM tier served.", m.RAMHits)
	e.counter("ram_misses_total", "Cache hits that the RAM tier passed on to the SSD.", m.RAMMisses)
	for _, tier := range []struct {
		name          string
		read, written uint64
	}{
		{"mount", m.ReadBytes, m.WriteBytes},
		{"flash", m.FlashReadBytes, m.FlashWriteBytes},
		{"backing", m.BackingReadBytes, m.BackingWriteBytes},
	} {
		e.counter("read_bytes_total", "Bytes read from each tier.", tier.read, "tier", tier.name)
		e.counter("written_bytes_total", "Bytes written to each tier.", tier.written, "tier", tier.name)
	}
	e.counter("barriers_total", "Calls of fsync and its kin.", m.Barriers)
	for reason, n := range m.SlowBarriers {
		e.counter("slow_barriers_total", "Barriers that had to wait for backing.", n, "reason", reason)
	}
	e.counter("copy_forwards_total", "Blocks that reclaim wrote again.", m.CopyForwards)
	e.counter("dropped_fills_total", "Blocks left uncached because the SSD was behind.", m.DroppedFills)
	e.counter("erasures_total", "Containers erased.", m.Erasures)
	e.counter("checksum_errors_total", "Damaged blocks and records found in the cache.", m.ChecksumErrors)
	e.value(prometheus.GaugeValue, "write_amplification_ratio", "Bytes written to the SSD for each byte cached.", m.WriteAmplification)
	for i, c := range m.Channels {
		channel := strconv.Itoa(i)
		e.counter("channel_operations_total", "Operations on each modelled channel.", c.Operations, "channel", channel)
		e.value(prometheus.CounterValue, "channel_busy_seconds_total", "Busy time of each modelled channel.", c.BusySeconds, "channel", channel)
	}
	e.histogram("read_duration_seconds", "Time to answer a read from the kernel.", m.ReadLatency)
	e.histogram("write_duration_seconds", "Time to answer a write from the kernel.", m.WriteLatency)
	e.histogram("barrier_duration_seconds", "Time to answer fsync.", m.BarrierLatency)
}

func oneIf(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

// emitter takes labels as name, value, name, value.
type emitter chan<- prometheus.Metric

func describe(name, help string, labels ...string) *prometheus.Desc {
	pairs := prometheus.Labels{}
	for i := 0; i < len(labels); i += 2 {
		pairs[labels[i]] = labels[i+1]
	}
	return prometheus.NewDesc("hybridfs_"+name, help, nil, pairs)
}

func (e emitter) value(kind prometheus.ValueType, name, help string, v float64, labels ...string) {
	e <- prometheus.MustNewConstMetric(describe(name, help, labels...), kind, v)
}

func (e emitter) gauge(name, help string, v uint64) {
	e.value(prometheus.GaugeValue, name, help, float64(v))
}

func (e emitter) counter(name, help string, v uint64, labels ...string) {
	e.value(prometheus.CounterValue, name, help, float64(v), labels...)
}

func (e emitter) histogram(name, help string, h stats.Histogram) {
	cumulative := map[float64]uint64{}
	var sum uint64
	for i, n := range h.Buckets[:len(h.Buckets)-1] { // the last has no bound
		sum += n
		cumulative[stats.Bound(i).Seconds()] = sum
	}
	e <- prometheus.MustNewConstHistogram(describe(name, help), h.Count(), h.SumSeconds, cumulative)
}
