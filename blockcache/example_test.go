package blockcache_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
)

// directory is the engine's view of a backing directory whose names never change.
type directory struct{ hdd.Disk }

func (d directory) Sync(_ []blockcache.Backing, handles []hdd.Handle) []error {
	return d.SyncEach(handles)
}
func (directory) SyncData(_ blockcache.Backing, h hdd.Handle) error { return h.SyncData() }
func (directory) Checkpoint() error                                 { return nil }

// After an SSD has failed, these would record elsewhere that its log is out of date.
func (directory) Revoke(string) error                        { return errors.ErrUnsupported }
func (directory) RevokeNotes(string) error                   { return errors.ErrUnsupported }
func (directory) RevokeFile(string, blockcache.NoteID) error { return errors.ErrUnsupported }

// image is a backing file that stays open, and that nobody else changes.
type image struct{ handle hdd.Handle }

func (f image) Acquire(hdd.Access) (hdd.Handle, error) { return f.handle, nil }
func (image) Release()                                 {}
func (image) Stat(h hdd.Handle) (hdd.Attr, error)      { return h.Stat() }
func (image) SetAside(*blockcache.File) error          { return errors.ErrUnsupported }
func (image) Name() string                             { return "image" }

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// This caches one file without a mount. A write becomes durable on the SSD
// first, and reaches the backing file later.
func Example() {
	dir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "image")
	check(os.WriteFile(path, []byte("old text"), 0o644))
	disk := must(hdd.Open(dir, hdd.Options{}))
	defer disk.Close()
	store := must(flashdev.OpenFile(filepath.Join(dir, "cache"), false))
	defer store.Close()

	cfg := blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour}
	check(blockcache.Format(store, must(blockcache.LayoutForBytes(8<<20, cfg.Policy)), nil, nil))
	cache := must(blockcache.Load(store, cfg))
	check(cache.Start(directory{disk}))
	// With a cache that was used before, each file of cache.Recovered is reattached here.
	cache.Resume()

	handle := must(disk.Root().Open("image", hdd.ForWrite))
	defer handle.Close()
	attr := must(handle.Stat())
	file := cache.Open(attr.ID, attr, image{handle})

	must(file.Write([]byte("new text"), 0, 0))
	must(file.Barrier(blockcache.Everything))
	text := make([]byte, 8)
	must(file.Read(text, 0))
	fmt.Printf("cache: %s, backing: %s, hits: %d\n", text, must(os.ReadFile(path)), cache.Stats().ReadHits)

	check(cache.Drain(context.Background(), nil, nil))
	fmt.Printf("backing: %s, dirty bytes: %d\n", must(os.ReadFile(path)), cache.Stats().DirtyBytes)
	file.Close()
	check(cache.Close(true))
	// Output:
	// cache: new text, backing: old text, hits: 1
	// backing: new text, dirty bytes: 0
}
