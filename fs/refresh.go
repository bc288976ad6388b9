package fs

import (
	"context"

	"github.com/hybridfs/hybridfs/internal/volume"
)

// Refresh compares a file or a tree with backing, and has the kernel forget what differs.
func (m *Mount) Refresh(ctx context.Context, n *volume.Node) error {
	return m.a.vol.Refresh(ctx, n, outdater{m.a})
}

type outdater struct{ *adapter }

func (o outdater) Name(name volume.Name) { o.server.EntryNotify(uint64(name.Dir), name.Name) }

func (o outdater) Node(node volume.NodeID) {
	id := uint64(node)
	var regular, drifted bool
	var names []volume.Name
	o.on(id, func(n *volume.Node) error {
		attr, err := o.vol.GetAttr(n)
		regular, drifted, names = attr.IsRegular(), o.vol.Drift(n) != volume.Drift{}, o.vol.Names(n)
		return err
	})
	if !regular {
		o.pull(id, 0, toTheEnd)
		return
	}
	if o.pull(id, attributesOnly, 0); drifted {
		for _, name := range names {
			o.Name(name)
		}
		o.catchUp(id)
	}
}
