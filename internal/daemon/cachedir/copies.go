package cachedir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/base/sparse"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// Evidence says how far a Copy's fields can be trusted. Scripts read it.
type Evidence string

const (
	// Recorded means that the copy is as its description says.
	Recorded Evidence = "recorded"
	// Edited means that the copy has changed since. Its real ranges are judged by content.
	Edited Evidence = "edited"
	// Undescribed means that there is no description, as from the first release.
	// The path is the copy's own, and the copy may have been cut off.
	Undescribed Evidence = "none"
)

// ReasonUnknown is the reason of a copy without a description.
const ReasonUnknown volume.Reason = "unknown"

// Copy is a version that was set aside.
type Copy struct {
	// Version's Real is empty until Measure, unless the Evidence is Recorded.
	volume.Version
	// File is the copy's own path.
	File     string
	Time     time.Time
	Evidence Evidence

	store Store
	name  string
	info  fs.FileInfo
}

// List returns the copies, in the order of their names.
func (s Store) List() (copies []*Copy, err error) {
	err = s.change(func(root *os.Root) error {
		names, _, err := s.walk()
		if err != nil {
			return err
		}
		for _, name := range names {
			info, err := root.Lstat(path.Join(s.copies, name))
			if errors.Is(err, fs.ErrNotExist) || err == nil && !info.Mode().IsRegular() {
				continue
			} else if err != nil {
				return err
			}
			c := &Copy{
				Version: volume.Version{Path: name, Reason: ReasonUnknown, Size: info.Size()},
				File:    s.pathOf(name), Time: info.ModTime(), Evidence: Undescribed,
				store: s, name: name, info: info,
			}
			if d, err := s.readDescription(root, name); err != nil {
				return err
			} else if d != nil {
				d.apply(c)
			}
			copies = append(copies, c)
		}
		return nil
	})
	return copies, err
}

func (c *Copy) checkUnchanged(now fs.FileInfo, err error) error {
	if err == nil && (!os.SameFile(now, c.info) || now.Size() != c.info.Size() || !now.ModTime().Equal(c.info.ModTime())) {
		return fmt.Errorf("%s has changed meanwhile, and stays; run the command again", c.File)
	}
	return err
}

func (c *Copy) open() (*os.File, error) {
	root, err := os.OpenRoot(c.store.dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	return root.OpenFile(path.Join(c.store.copies, c.name), os.O_RDONLY|unix.O_NONBLOCK, 0)
}

// Measure finds the real ranges where no description tells them. A block of zeros
// may stand for data that only backing had, so only the other blocks count.
func (c *Copy) Measure() error {
	if c.Evidence == Recorded {
		return nil
	}
	file, err := c.open()
	if err != nil {
		return err
	}
	defer file.Close()
	c.Real, err = sparse.NonZero(file, c.Size)
	return err
}

// Take opens the copy as it was listed, and keeps other takers out until it is closed.
func (c *Copy) Take() (*os.File, error) {
	file, err := c.open()
	if err != nil {
		return nil, err
	}
	if err = c.checkUnchanged(file.Stat()); err == nil && errors.Is(tryLock(file), unix.EWOULDBLOCK) {
		err = fmt.Errorf("another command is resolving %s; wait for it", c.File)
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

// Remove deletes the copy, unless it has changed since it was listed.
func (c *Copy) Remove() error {
	return c.store.change(func(root *os.Root) error {
		name := path.Join(c.store.copies, c.name)
		if err := c.checkUnchanged(root.Lstat(name)); err != nil {
			return err
		}
		if err := root.Remove(name); err != nil {
			return err
		}
		// A copy that a power cut brings back must still have its description.
		if err := syncAbove(root, name); err != nil {
			return err
		}
		c.store.forget(root, c.name)
		return nil
	})
}
