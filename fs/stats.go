package fs

import (
	"context"
	"encoding/json"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// ownAttribute answers for user.hybridfs.FIELD. The kernel has checked that
// the caller may read the file; that says nothing about the files below it.
func (a *adapter) ownAttribute(cancel <-chan struct{}, n *volume.Node, field string, uid uint32) ([]byte, error) {
	var object []byte
	var err error
	if n == a.vol.Root() {
		object, err = a.rootStats(uid)
	} else if _, known := stats.Field(treeFields, field); known || field == stats.All {
		object, err = a.treeStats(cancel, n, uid)
	}
	if err != nil || field == stats.All {
		return object, err
	}
	if value, ok := stats.Field(object, field); ok {
		return value, nil
	}
	return nil, syscall.ENODATA
}

// treeFields spares a walk for a field that does not exist.
var treeFields, _ = json.Marshal(stats.Tree{})

func (a *adapter) rootStats(uid uint32) ([]byte, error) {
	totals := a.opts.Totals(a.traffic.snapshot())
	if !control.Trusted(uid) {
		totals.HideNames()
	}
	return json.Marshal(totals)
}

func (a *adapter) treeStats(cancel <-chan struct{}, n *volume.Node, uid uint32) ([]byte, error) {
	attr, err := a.vol.GetAttr(n)
	if err != nil {
		return nil, err
	}
	var tree stats.Tree
	switch {
	case !attr.IsDir():
		tree.Add(FileStats(a.vol.Counters(n)), attr.Size)
	case !control.Trusted(uid):
		err = syscall.EACCES
	default:
		err = a.vol.Walk(context.Background(), n, func(file *volume.Node, _ string, attr volume.Attr) error {
			tree.Add(FileStats(a.vol.Counters(file)), attr.Size)
			select {
			case <-cancel: // a walk can take minutes
				return syscall.EINTR
			default:
				return nil
			}
		})
	}
	if err != nil {
		return nil, err
	}
	return json.Marshal(tree)
}

// FileStats gives the engine's counters their published form.
func FileStats(c blockcache.Counters) stats.File {
	return stats.File{
		CachedBytes:       c.CachedBytes,
		DirtyBytes:        c.DirtyBytes,
		ReadHits:          c.ReadHits,
		ReadMisses:        c.ReadMisses,
		FlashWriteBytes:   c.FlashWriteBytes,
		BackingReadBytes:  c.BackingReadBytes,
		BackingWriteBytes: c.BackingWriteBytes,
		Barriers:          c.Barriers,
	}
}
