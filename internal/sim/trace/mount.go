package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Mount is what a replay must know of the mount that recorded a trace.
type Mount struct {
	// Config is recorded as far as it changes what the cache does.
	Config blockcache.Config
	Layout blockcache.Layout
	// CachedBytes is what the cache held when the recording began.
	CachedBytes int64
}

// setting is one line of the header.
type setting struct {
	key    string
	format func() string
	parse  func(string) error
}

func bind[T int | int64 | float64 | time.Duration | policy.Spec | flashdev.Model | blockcache.WritePolicy | blockcache.FlushOrder](
	key string, value *T, parse func(string) (T, error),
) setting {
	return setting{
		key:    key,
		format: func() string { return fmt.Sprint(*value) },
		parse: func(text string) (err error) {
			*value, err = parse(text)
			return err
		},
	}
}

func (m *Mount) settings() []setting {
	return []setting{
		bind("policy", &m.Config.Policy, policy.Parse),
		bind("write-policy", &m.Config.WritePolicy, blockcache.ParseWritePolicy),
		bind("flush-order", &m.Config.FlushOrder, blockcache.ParseFlushOrder),
		bind("writeback-delay", &m.Config.WritebackDelay, time.ParseDuration),
		bind("wear-budget", &m.Config.WearBudget, func(s string) (float64, error) { return strconv.ParseFloat(s, 64) }),
		bind("flash-model", &m.Config.Model, flashdev.ParseModel),
		bind("ram-size", &m.Config.RAMSize, func(s string) (int64, error) { return strconv.ParseInt(s, 10, 64) }),
		bind("ram-policy", &m.Config.RAMPolicy, policy.Parse),
		bind("containers", &m.Layout.Containers, parseCount),
		bind("container-pages", &m.Layout.Pages, parseCount),
		bind("capacity-blocks", &m.Layout.Capacity, parseCount),
		bind("cached-bytes", &m.CachedBytes, func(s string) (int64, error) { return strconv.ParseInt(s, 10, 64) }),
	}
}

// Matches reports whether the mount had these settings, as far as they are recorded.
func (m *Mount) Matches(cfg blockcache.Config, layout blockcache.Layout) bool {
	other := Mount{Config: cfg, Layout: layout, CachedBytes: m.CachedBytes}
	return bytes.Equal(m.appendHeader(nil), other.appendHeader(nil))
}

func parseCount(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 || n > math.MaxInt32 {
		return 0, fmt.Errorf("%q is not a whole number from 1 to %d", text, math.MaxInt32)
	}
	return n, nil
}

func (m *Mount) appendHeader(out []byte) []byte {
	out = fmt.Appendf(out, "%s %s\n", signature, nativeVersion)
	for _, s := range m.settings() {
		out = fmt.Appendf(out, "#%s %s\n", s.key, s.format())
	}
	return out
}

// parseMount returns nil if no line is a setting. Any other line is a comment,
// which lets a later version add settings.
func parseMount(header []line) (mount *Mount, err error) {
	var m Mount
	for _, l := range header {
		values := words(l.text)
		for _, s := range m.settings() {
			if values[0] != "#"+s.key {
				continue
			}
			// The options of a policy or a model were split at their commas.
			if err := s.parse(strings.Join(values[1:], ",")); err != nil {
				return nil, fmt.Errorf("line %d: %s: %w", l.number, s.key, err)
			}
			mount = &m
		}
	}
	if mount != nil && (m.Layout.Capacity == 0 || m.Layout.Capacity >= m.Layout.Containers*m.Layout.Pages) {
		return nil, errors.New("the header needs containers, container-pages and a capacity-blocks that fits in them")
	}
	return mount, nil
}
