package daemon

import (
	"fmt"
	"log/slog"
	"os"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

// traceFile leaves its path as it was until the mount works. It may be nil, and then does nothing.
type traceFile struct {
	file     *os.File
	recorder *trace.Recorder
	mount    trace.Mount
	// provisional is set while the file exists only for a mount that may yet fail.
	provisional bool
}

func openTrace(cfg *Config) (*traceFile, error) {
	if cfg.TracePath == "" {
		return nil, nil
	}
	_, missing := os.Lstat(cfg.TracePath)
	file, err := os.OpenFile(cfg.TracePath, os.O_WRONLY|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, fmt.Errorf("--record-trace: %w", err)
	}
	t := &traceFile{file: file, recorder: trace.NewRecorder(file), provisional: missing != nil}
	cfg.Cache.Recorder = t.recorder
	return t, nil
}

// describe notes the cache as it is before the first request.
func (t *traceFile) describe(cfg blockcache.Config, s blockcache.Stats) {
	if t != nil {
		t.mount = trace.Mount{Config: cfg, Layout: s.Layout, CachedBytes: int64(s.CachedBytes)}
	}
}

func (t *traceFile) start() {
	if t != nil {
		t.provisional = false
		_ = t.file.Truncate(0) // which a pipe refuses
		t.recorder.Start(t.mount)
	}
}

func (t *traceFile) close(log *slog.Logger) {
	if t == nil {
		return
	}
	if err := t.recorder.Close(); err != nil {
		log.Warn("cannot finish the trace", "error", err)
	} else if n := t.recorder.Dropped(); n > 0 {
		log.Warn("the trace has gaps", "dropped_events", n)
	}
	if t.provisional {
		os.Remove(t.file.Name())
	}
}
