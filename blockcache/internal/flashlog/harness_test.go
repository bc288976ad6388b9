package flashlog

import (
	"bytes"
	"maps"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/policy"
)

// rig is a log of two streams on a fake SSD.
type rig struct {
	*Log
	t       *testing.T
	machine *fake.Machine
	// restored is the live blocks that the load found.
	restored map[block.No]PageState
}

func newRig(t *testing.T) *rig {
	machine := fake.New(fake.Options{})
	require.NoError(t, Format(machine.Store(), flashdev.Geometry{Containers: 31, Pages: 32}, nil, nil))
	r := load(t, machine)
	require.NoError(t, r.Start())
	return r
}

// load insists on a log without damage.
func load(t *testing.T, machine *fake.Machine) *rig {
	store := machine.Store()
	labels, err := ReadLabels(store)
	require.NoError(t, err)
	geo := labels.Superblock().Geometry
	flash := &Flash{Bytes{}, geo, flashdev.New(store, geo, flashdev.Model{}, nil), store}
	r := &rig{New(flash, Config{Streams: 2, Now: machine.Now}), t, machine, map[block.No]PageState{}}
	report, err := r.Load(labels, 1, r)
	require.NoError(t, err)
	require.NoError(t, report.Damage)
	return r
}

func (r *rig) afterPowerCut(seed uint64) *rig { return load(r.t, r.machine.PowerCut(seed)) }

type file struct {
	Entry
	format.FileRecord
}

func (f *file) AppendRecord(p []byte) []byte { return f.Append(p) }

func (r *rig) RestoreFile(found format.FileRecord) Object { return &file{FileRecord: found} }

func (r *rig) RestoreBlock(key policy.Key, _ *Container, _ int, dirty bool) bool {
	if r.restored[key.Block] = Clean; dirty {
		r.restored[key.Block] = Dirty
	}
	return true
}

func (r *rig) tryCommit() error {
	r.Lock()
	latest := r.Latest()
	r.Unlock()
	_, err := r.Commit(latest, 0)
	return err
}

func (r *rig) commit() { require.NoError(r.t, r.tryCommit()) }

// put commits a user record, or with an empty text its deletion.
func (r *rig) put(id format.ID, text string) {
	r.Users.Put(id, []byte(text))
	r.commit()
}

func (r *rig) records() map[format.ID][]byte { return maps.Collect(r.Users.All) }

func (r *rig) homeOf(id format.ID) *Container { return r.Users.parts[format.UserKey{ID: id}].home }

// release does not commit.
func (r *rig) release(k *Container) {
	r.Space.Claim(k)
	r.Release(k)
}

// newFile queues a file, without which a load passes over its blocks.
func (r *rig) newFile() format.ID {
	f := &file{FileRecord: format.FileRecord{ID: r.NewID()}}
	r.Queue(f)
	return f.ID
}

// appendPage appends a dead page to stream 1, which has no records. It needs the lock.
func (r *rig) appendPage(key policy.Key, data []byte) Pages {
	k, page := r.Append(1, Block{Key: key, Data: data, Sum: format.Checksum(data)}, 0)
	return r.Space.PagesAt(extent.Extent{Slot: r.Space.SlotOf(k, page), Count: 1})
}

// sealedPage leaves a container on the device that has one dead page.
func (r *rig) sealedPage(value byte) Pages {
	r.Lock()
	p := r.appendPage(policy.Key{File: 1}, pageOf(value))
	r.Seal(p.Container)
	r.Unlock()
	r.commit()
	return p
}

func pageOf(value byte) []byte { return bytes.Repeat([]byte{value}, block.Size) }
