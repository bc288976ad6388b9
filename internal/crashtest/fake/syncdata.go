package fake

import (
	"runtime"

	"github.com/hybridfs/hybridfs/hdd"
)

func (h *handle) SyncData() error {
	defer runtime.Gosched() // lets writes slip in that this sync does not cover
	return h.attempt(Call{Op: "SyncData", Effect: Syncs}, hdd.ForRead, func(fault error) error {
		if fault != nil {
			h.inode.forgetPages()
			return fault
		}
		history := h.inode.history
		h.inode.sync()
		h.inode.history = history
		return nil
	})
}
