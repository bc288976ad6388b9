package blockcache

import (
	"errors"
	"fmt"

	"github.com/hybridfs/hybridfs/flashdev"
)

// This file finds the pages that are to blame for a failed read. Unlike a page
// with a wrong checksum, one that cannot be read may be intact and readable
// later, so nothing but a clean block is given up for it.

// ErrUnreadable marks Damage that may be gone once the SSD reads again.
var ErrUnreadable = errors.New("part of the log cannot be read")

// After so many pages have failed in a row, the whole device is suspected, and only one page in so many is tried.
const longStreak = 32

// unread is the pages of a container that a read left undefined. A nil one has none.
type unread struct {
	pages bitmap
	err   error
	// dead is set if the device reads nothing at all.
	dead bool
}

// errorAt is nil for a page that was read.
func (u *unread) errorAt(page int) error {
	if u == nil || !u.pages.has(page) {
		return nil
	}
	return u.err
}

// fatal is nil unless the device is dead.
func (u *unread) fatal() error {
	if u == nil || !u.dead {
		return nil
	}
	return fmt.Errorf("the SSD answers no read: %w", u.err)
}

// readPages fills p with all that the device gives.
func (c *Cache) readPages(id flashdev.Container, first, count int, p []byte) *unread {
	err := c.dev.Read(id, first, count, p)
	if err == nil {
		return nil
	}
	u := &unread{pages: make(bitmap, bitmapWords(c.layout.Pages))}
	for i, streak := 0, 0; i < count; i++ {
		if count > 1 && !u.dead && (streak < longStreak || streak%longStreak == 0) {
			err = c.dev.Read(id, first+i, 1, pageOf(p, i))
		}
		if err == nil {
			streak = 0
			continue
		}
		u.pages.set(first + i)
		u.err = err
		if streak++; streak == longStreak {
			u.dead = !c.answers()
		}
	}
	if u.err == nil {
		return nil
	}
	return u
}

// answers reports whether the device gives any of its labels.
func (c *Cache) answers() bool {
	page := flashdev.Buffer(1)
	for label := range int64(flashdev.Labels) {
		if c.flash.ReadAt(page, label*blockSize) == nil {
			return true
		}
	}
	return false
}
