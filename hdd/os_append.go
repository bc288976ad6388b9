package hdd

import (
	"bytes"

	"golang.org/x/sys/unix"
)

// skipPresent returns how much of a write to an append-only file is there already.
// The kernel sends whole pages, so an append begins with bytes that the file has.
func (h *osHandle) skipPresent(p []byte, off int64) (int, error) {
	var st unix.Statx_t
	if err := statx(h.fd, "", &st); err != nil {
		return 0, err
	} else if off > int64(st.Size) {
		return 0, unix.EPERM
	}
	present := make([]byte, min(int64(len(p)), int64(st.Size)-off))
	if n, err := unix.Pread(h.fd, present, off); err != nil {
		return 0, err
	} else if !bytes.Equal(present[:n], p[:len(present)]) {
		return 0, unix.EPERM
	}
	return len(present), nil
}
