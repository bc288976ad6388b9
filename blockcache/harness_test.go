package blockcache

import (
	"bytes"
	"context"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/policy"
)

// bench is an engine on a fake machine, with files in its root directory.
type bench struct {
	*Cache
	t       testing.TB
	machine *fake.Machine
	cfg     Config
	opened  map[string]*File
	aside   map[string]bool
}

func configFor(t testing.TB, name string, write WritePolicy) Config {
	spec, err := policy.Parse(name)
	require.NoError(t, err)
	return Config{Policy: spec, WritePolicy: write, WritebackDelay: time.Hour, StreamBytes: 1 << 40, Manual: true}
}

// newBench formats the smallest cache.
func newBench(t testing.TB, cfg Config) *bench {
	machine := fake.New(fake.Options{})
	layout, err := LayoutForBytes(minBytes, cfg.Policy)
	require.NoError(t, err)
	require.NoError(t, Format(machine.Store(), layout, nil, nil))
	return mountBench(t, machine, cfg)
}

// mountBench finds recovered files again by their identity.
func mountBench(t testing.TB, machine *fake.Machine, cfg Config) *bench {
	cfg.Now = machine.Now
	c, err := Load(machine.Store(), cfg)
	require.NoError(t, err)
	b := &bench{c, t, machine, cfg, map[string]*File{}, map[string]bool{}}
	require.NoError(t, c.Start(b))
	entries, err := machine.Outsider().Root().List()
	require.NoError(t, err)
	for _, f := range c.Recovered() {
		for _, e := range entries {
			if backing, attr := b.backing(e.Name); attr.ID == f.inner().Case().State.Identity {
				f.Reattach(attr.ID, attr, backing)
				b.opened[e.Name] = f
			}
		}
	}
	c.Resume()
	t.Cleanup(func() {
		c.stopWorkers()
		require.NoError(t, c.files.Check())
	})
	return b
}

func cachePath(t testing.TB) string { return filepath.Join(t.TempDir(), "cache") }

// realBench runs its goroutines, on a real cache file and a backing in memory.
func realBench(b testing.TB, path string, write WritePolicy, size int64) *bench {
	return runningBench(b, openStore(b, path), write, size)
}

func openStore(t testing.TB, path string) flashdev.Store {
	store, err := flashdev.OpenFile(path, false)
	require.NoError(t, err)
	return store
}

func runningBench(b testing.TB, store flashdev.Store, write WritePolicy, size int64) *bench {
	cfg := configFor(b, "auto", write)
	cfg.Manual, cfg.WritebackDelay = false, time.Second
	layout, err := LayoutForBytes(size, cfg.Policy)
	require.NoError(b, err)
	require.NoError(b, Format(store, layout, nil, nil))
	c, err := Load(store, cfg)
	require.NoError(b, err)
	rig := &bench{c, b, fake.New(fake.Options{}), cfg, map[string]*File{}, map[string]bool{}}
	require.NoError(b, c.Start(rig))
	c.Resume()
	b.Cleanup(func() {
		c.stopWorkers()
		require.NoError(b, store.Close())
	})
	return rig
}

func (b *bench) warm(name string, blocks int) *File {
	f := b.seed(name, blocksOf(1, blocks))
	require.NoError(b.t, f.Warm(b.t.Context(), func(int64) {}))
	require.NoError(b.t, b.Commit())
	return f
}

func (b *bench) afterPowerCut(seed uint64) *bench {
	return mountBench(b.t, b.machine.PowerCut(seed), b.cfg)
}

func (b *bench) Sync(_ []Backing, handles []hdd.Handle) []error {
	return b.machine.Disk().SyncEach(handles)
}
func (b *bench) SyncData(_ Backing, h hdd.Handle) error { return h.SyncData() }
func (b *bench) Checkpoint() error                      { return nil }
func (b *bench) RevokeNotes(string) error               { return nil }
func (b *bench) RevokeFile(string, ID) error            { return nil }
func (b *bench) Revoke(string) error                    { return nil }

type benchFile struct {
	bench  *bench
	name   string
	handle hdd.Handle
}

func (f benchFile) Acquire(hdd.Access) (hdd.Handle, error) { return f.handle, nil }
func (f benchFile) Release()                               {}
func (f benchFile) Stat(h hdd.Handle) (hdd.Attr, error)    { return h.Stat() }
func (f benchFile) Name() string                           { return f.name }
func (f benchFile) SetAside(*File) error                   { f.bench.aside[f.name] = true; return nil }

func (b *bench) backing(name string) (Backing, hdd.Attr) {
	h, err := b.machine.Disk().Root().Open(name, hdd.ForWrite)
	require.NoError(b.t, err)
	attr, err := h.Stat()
	require.NoError(b.t, err)
	return benchFile{b, name, h}, attr
}

func (b *bench) file(name string) *File {
	if b.opened[name] == nil {
		backing, attr := b.backing(name)
		b.opened[name] = b.Open(attr.ID, attr, backing)
	}
	return b.opened[name]
}

// seed puts a file in backing.
func (b *bench) seed(name string, content []byte) *File {
	require.NoError(b.t, b.machine.WriteFile(name, content))
	return b.file(name)
}

func (b *bench) write(name string, p []byte, at int) {
	_, err := b.file(name).Write(p, int64(at)*block.Size, 0)
	require.NoError(b.t, err)
}

func (b *bench) read(name string) []byte {
	p := make([]byte, b.file(name).Size())
	n, err := b.file(name).Read(p, 0)
	require.NoError(b.t, err)
	return p[:n]
}

func (b *bench) barrier(name string) {
	_, err := b.file(name).Barrier(Everything)
	require.NoError(b.t, err)
}

func (b *bench) drain() { require.NoError(b.t, b.Drain(context.Background(), nil, nil)) }

func (b *bench) onBacking(name string) []byte {
	p, err := b.machine.ReadFile(name)
	require.NoError(b.t, err)
	return p
}

// slotOf finds a cached block.
func (b *bench) slotOf(name string, at block.No) extent.Slot {
	f := b.file(name)
	b.place.Lock()
	defer b.place.Unlock()
	s := f.inner().Blocks().Cached().Get(at)
	require.NotEqual(b.t, extent.None, s)
	return s
}

// homeOf returns the container that holds a block.
func (b *bench) homeOf(name string, at block.No) *flashlog.Container {
	k, _ := b.log.Space.Locate(b.slotOf(name, at))
	return k
}

// empty reclaims a container, and does not commit.
func (b *bench) empty(k *flashlog.Container) (gained bool, err error) {
	b.log.Space.Claim(k)
	return b.place.Reclaimer().Empty(k, false)
}

// reclaimHome reclaims the container that holds a block.
func (b *bench) reclaimHome(name string, at block.No) {
	_, err := b.empty(b.homeOf(name, at))
	require.NoError(b.t, err)
	require.NoError(b.t, b.Commit())
}

func (b *bench) offsetOnFlash(name string, at block.No) int64 { return storeOffset(b.slotOf(name, at)) }

// damage flips a bit of a cached block on flash.
func (b *bench) damage(name string, at block.No) { b.machine.FlipBit(b.offsetOnFlash(name, at) + 100) }

func storeOffset(s extent.Slot) int64 { return (flashdev.Labels + int64(s)) * block.Size }

func mtimeOf(f *File) hdd.Time {
	shown, _ := f.Overlay(hdd.Attr{})
	return shown.Mtime
}

func blocksOf(value byte, count int) []byte { return bytes.Repeat([]byte{value}, count*block.Size) }

func requireSame(t testing.TB, want, got []byte) {
	t.Helper()
	require.Len(t, got, len(want))
	for i := range want {
		if want[i] != got[i] {
			t.Fatalf("byte %d is %#x, want %#x", i, got[i], want[i])
		}
	}
}
