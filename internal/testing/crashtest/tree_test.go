package crashtest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// This file judges the cached tree: against backing, and with backing away against the mount that has it.

// planList has the tree learn a directory, or all that is below one, and compares the listing with the model.
func (w *worker) planList() *operation {
	dir, warms := w.anyPlace().dir, w.rng.IntN(2) == 0
	var want []string
	for _, p := range w.model.entriesOf(dir) {
		want = append(want, p.name)
	}
	slices.Sort(want)
	return &operation{text: fmt.Sprintf("list %v, warming it: %v", dir, warms), needs: []tag{dir}, run: func() error {
		if warms {
			if err := w.volume.WarmNames(context.Background(), w.node(dir), nil); err != nil {
				return err
			}
		}
		got, err := namesOf(w.volume.List(w.node(dir)))
		if err == nil && !slices.Equal(got, want) {
			return mismatch{error: fmt.Errorf("%v lists %q, not %q", dir, got, want)}
		}
		return err
	}}
}

func namesOf(entries []hdd.Entry, err error) (names []string, _ error) {
	for _, e := range entries {
		if !isSillyName(e.Name) {
			names = append(names, e.Name)
		}
	}
	slices.Sort(names)
	return names, err
}

// judgeTree checks that the mount shows what backing has, but for the data that is still to be written back.
func (s *session) judgeTree() error {
	if err := s.compareTrees(s.volume.Root(), s.machine.Outsider().Root(), ""); err != nil {
		return fmt.Errorf("the tree disagrees with backing: %w", err)
	}
	return nil
}

func (s *session) compareTrees(dir *volume.Node, backing hdd.Handle, path string) error {
	shown, err := namesOf(s.volume.List(dir))
	real, realErr := namesOf(backing.List())
	if err = errors.Join(err, realErr); err != nil {
		return err
	} else if !slices.Equal(shown, real) {
		return fmt.Errorf("%s/ lists %q, and backing %q", path, shown, real)
	}
	for _, name := range []string{"a", "b", "c", "d", "x", "y", "z", "shared"} {
		node, attr, err := s.volume.Lookup(dir, name)
		want, wantErr := backing.StatAt(name)
		if errors.Is(err, syscall.ENOENT) && errors.Is(wantErr, syscall.ENOENT) {
			continue
		} else if err != nil || wantErr != nil {
			return fmt.Errorf("%s/%s gives %v, and in backing %v", path, name, err, wantErr) //nolint:errorlint // either may be nil
		}
		err = s.compareFiles(node, attr.Attr, want)
		if err != nil {
			err = fmt.Errorf("%s/%s %w", path, name, err)
		} else if attr.IsDir() {
			var below hdd.Handle
			if below, err = backing.Open(name, hdd.ForRead); err == nil {
				err = errors.Join(s.compareTrees(node, below, path+"/"+name), below.Close())
			}
		}
		if s.volume.Forget(node, 1); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) compareFiles(node *volume.Node, shown, real hdd.Attr) error {
	// Reads leave the atime alone, and the mount keeps a ctime of its own.
	shown.Atime, shown.Ctime = real.Atime, real.Ctime
	if !real.ID.Stable() {
		shown.ID = real.ID
	}
	if real.IsRegular() && (!s.volume.Stats().SafeToRemove || s.volume.Stats().PendingFiles > 0) {
		shown.Size, shown.Sectors, shown.Mtime = real.Size, real.Sectors, real.Mtime
	}
	if s.losesBlocks {
		shown.Sectors = real.Sectors // backing has changed by itself, and no call could have shown it
	}
	if shown != real {
		return fmt.Errorf("(node %d) has %+v, and in backing %+v", node.ID(), shown, real)
	}
	return nil
}

// absentDisk fails every call that a volume makes before it has opened anything.
type absentDisk struct{ hdd.Disk }

type absentRoot struct{ hdd.Handle }

func (absentDisk) Root() hdd.Handle                            { return absentRoot{} }
func (absentRoot) StatAt(string) (hdd.Attr, error)             { return hdd.Attr{}, syscall.EHOSTDOWN }
func (absentRoot) Stat() (hdd.Attr, error)                     { return hdd.Attr{}, syscall.EHOSTDOWN }
func (absentRoot) Open(string, hdd.Access) (hdd.Handle, error) { return nil, syscall.EHOSTDOWN }
func (absentRoot) List() ([]hdd.Entry, error)                  { return nil, syscall.EHOSTDOWN }
func (absentRoot) ListXattrs() ([]string, error)               { return nil, syscall.EHOSTDOWN }
func (absentRoot) GetXattr(string) ([]byte, error)             { return nil, syscall.EHOSTDOWN }
func (absentRoot) Statfs() (space hdd.Space, _ error)          { return space, syscall.EHOSTDOWN }

var closedChannel = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

// openDetached mounts a copy of the machine without its backing. It returns nil if the volume says that it cannot do without.
func (s *session) openDetached(m *fake.Machine) (*volume.Volume, error) {
	opts := s.options(m)
	opts.Disk, opts.Detached, opts.Missing = absentDisk{}, true, func() <-chan struct{} { return closedChannel }
	opts.Cache.Manual, opts.Revocations = true, &session{image: image{revoked: slices.Clone(s.revoked)}}
	v, err := volume.Open(opts)
	if errors.Is(err, volume.ErrNeedsBacking) {
		return nil, nil
	}
	return v, err
}

// judgeAway checks that whatever a mount without backing answers is what the mount with it has found.
func (s *session) judgeAway(away *volume.Volume, found tree) error {
	if err := s.compareAway(away, away.Root(), rootTag, found); err != nil {
		return fmt.Errorf("with backing away: %w", err)
	}
	return nil
}

func (s *session) compareAway(v *volume.Volume, dir *volume.Node, dirTag tag, found tree) error {
	var want []string
	for p := range maps.Keys(found.places) {
		if p.dir == dirTag {
			want = append(want, p.name)
		}
	}
	slices.Sort(want)
	if got, err := namesOf(v.List(dir)); err == nil && !slices.Equal(got, want) {
		return fmt.Errorf("%v lists %q, not %q", dirTag, got, want)
	}
	for _, name := range []string{"a", "b", "c", "d", "x", "y", "z", "shared"} {
		p := place{dirTag, name}
		node, attr, err := v.Lookup(dir, name)
		switch t := found.places[p]; {
		case errors.Is(err, syscall.EHOSTDOWN), errors.Is(err, syscall.ENOENT) && t == noFile:
		case err != nil:
			return fmt.Errorf("%v is %v, yet: %w", p, t, err)
		case tagOf(attr.Attr) != t:
			return fmt.Errorf("%v is %v, not %v", p, tagOf(attr.Attr), t)
		default:
			if err := s.compareAwayFile(v, node, attr, found.files[t]); err != nil {
				return fmt.Errorf("%v at %v %w", t, p, err)
			} else if attr.IsDir() {
				if err := s.compareAway(v, node, t, found); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (s *session) compareAwayFile(v *volume.Volume, node *volume.Node, attr volume.Attr, want *seenFile) error {
	if attr.Mode != want.kind|want.perm || !attr.IsDir() && int(attr.Nlink) != want.nlink {
		return fmt.Errorf("has mode %#o and %d links, not %#o and %d", attr.Mode, attr.Nlink, want.kind|want.perm, want.nlink)
	}
	if value, err := xattrValue(v.GetXattr(node, xattrName)); err == nil && value != want.xattr {
		return fmt.Errorf("has the attribute %q, not %q", value, want.xattr)
	}
	if !attr.IsRegular() {
		return nil
	}
	if mtime := s.backing.StoredTime(attr.Mtime); attr.Size != int64(len(want.data)) || mtime != want.mtime {
		return fmt.Errorf("has %d bytes of %v, not %d of %v", attr.Size, mtime, len(want.data), want.mtime)
	}
	block := make([]byte, blockSize)
	for off := 0; off < len(want.data); off += blockSize {
		if n, err := v.Read(node, block, int64(off)); err == nil && !bytes.Equal(block[:n], want.data[off:min(off+blockSize, len(want.data))]) {
			return fmt.Errorf("has other bytes in block %d", off/blockSize)
		}
	}
	return nil
}
