package hdd

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// fewHandles is the most for which separate fsyncs beat a syncfs, which also
	// waits for whatever others have written.
	fewHandles = 32
	// parallelSyncs bounds the threads that wait in fsync for one SyncEach.
	parallelSyncs = 32
)

func (h *osHandle) Sync() error {
	defer h.disk.head.sync()
	return h.fsync()
}

func (h *osHandle) SyncData() error {
	defer h.disk.head.sync()
	return h.call("fdatasync", func() error { return unix.Fdatasync(h.fd) })
}

func (h *osHandle) fsync() error {
	err := h.call("fsync", func() error { return unix.Fsync(h.fd) })
	if h.isDir && (errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported)) {
		return nil // such a file system has no more to offer
	}
	return err
}

// syncfs ends with an fsync, because syncfs alone succeeds on a file system that
// an error has made read-only, and does not flush the disk's cache on all kinds.
// The errors come apart: the first may concern any file, the second is h's own.
func (h *osHandle) syncfs() (shared, own error) {
	return h.call("syncfs", func() error { return unix.Syncfs(h.fd) }), h.fsync()
}

// writeError collects what fsync would report about the file's pages, without a commit.
func (h *osHandle) writeError() error {
	return h.call("fsync", func() error { return unix.SyncFileRange(h.fd, 0, 0, unix.SYNC_FILE_RANGE_WAIT_BEFORE) })
}

func (d *osDisk) SyncAll() error {
	defer d.head.sync()
	return errors.Join(d.root.syncfs())
}

func (d *osDisk) SyncEach(handles []Handle) []error {
	if len(handles) == 0 {
		return nil
	}
	defer d.head.sync()
	errs := make([]error, len(handles))
	var together, apart []pendingSync
	for i, handle := range handles {
		h, ok := handle.(*osHandle)
		switch {
		case !ok:
			errs[i] = handle.Sync()
		case d.mounts.root.trueSyncfs && h.access != ForPath && h.device == d.root.device:
			together = append(together, pendingSync{h, &errs[i]})
		default:
			apart = append(apart, pendingSync{h, &errs[i]})
		}
	}
	if len(together) <= fewHandles || !syncTogether(together) {
		apart = append(apart, together...)
	}
	syncApart(apart)
	// The kernel reports an error once for each descriptor, however often it is listed.
	failed := map[Handle]error{}
	for i, err := range errs {
		if err != nil {
			failed[handles[i]] = err
		}
	}
	if len(failed) > 0 {
		for i, h := range handles {
			errs[i] = failed[h]
		}
	}
	return errs
}

type pendingSync struct {
	handle *osHandle
	err    *error
}

// syncTogether reports false if only separate fsyncs can tell which files suffered.
func syncTogether(batch []pendingSync) bool {
	shared, own := batch[0].handle.syncfs()
	*batch[0].err = own
	if shared != nil || own != nil {
		return false
	}
	for _, p := range batch[1:] {
		*p.err = p.handle.writeError()
	}
	return true
}

// syncApart runs the fsyncs at once, so that the file system can commit them together.
func syncApart(batch []pendingSync) {
	share := func(first int) {
		for i := first; i < len(batch); i += parallelSyncs {
			if p := batch[i]; *p.err == nil {
				*p.err = p.handle.fsync()
			}
		}
	}
	var others sync.WaitGroup
	for first := 1; first < min(len(batch), parallelSyncs); first++ {
		others.Go(func() { share(first) })
	}
	share(0)
	others.Wait()
}
