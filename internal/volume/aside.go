package volume

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/base/span"
)

// AsideFile takes a version of a file that cannot go to backing.
type AsideFile interface {
	io.WriterAt
	// Keep gives the copy its size, makes it durable along with its description, and
	// returns where it is. More writes and another Keep may follow.
	Keep(Version) (savedAs string, err error)
	// Close removes the copy unless a Keep has succeeded.
	io.Closer
}

// Reason says why a version is not in backing.
type Reason string

// The reasons. Scripts read them.
const (
	// ReasonChanged means that someone else changed the file in backing.
	ReasonChanged Reason = "changed"
	// ReasonGone means that someone else removed, renamed or replaced it.
	ReasonGone Reason = "gone"
	// ReasonSalvaged means that the user asked for the copy.
	ReasonSalvaged Reason = "salvaged"
	// ReasonLost means that backing lost writes that had bypassed the cache. There is no copy.
	ReasonLost Reason = "lost"
)

// Owner is a file's permission bits, user and group.
type Owner struct{ Mode, UID, GID uint32 }

// Version describes our version of a file.
type Version struct {
	Path   string
	Reason Reason
	Size   int64
	// Real is the bytes that the copy has. The rest were only in backing, and are holes.
	Real span.Set
	// Owner is nil if it is not known.
	Owner *Owner
}

// MissingBytes counts the bytes that are not real.
func (v Version) MissingBytes() int64 { return v.Size - v.Real.Bytes() }

// SetAside is called by the engine.
func (in *inode) SetAside(f *blockcache.File) error {
	defer in.volume.descriptors.Refresh(&in.descriptor)
	return in.volume.saveAside(in.version(), f)
}

// version describes the inode, apart from its content.
func (in *inode) version() Version {
	version := Version{Path: in.Name(), Reason: ReasonChanged}
	if _, err := in.statByName(); absent(err) {
		version.Reason = ReasonGone
	}
	in.volume.mu.Lock()
	defer in.volume.mu.Unlock()
	// By a later try, lookups have taken the inode's names.
	in.conflict = cmp.Or(in.conflict, version.Reason)
	version.Reason, version.Owner = in.conflict, &Owner{in.lastSeen.Mode & 0o7777, in.lastSeen.UID, in.lastSeen.GID}
	return version
}

func (v *Volume) createAside(path string) (AsideFile, error) {
	if v.opts.SetAside == nil {
		return nil, errors.New("there is no place for it")
	}
	return v.opts.SetAside(path)
}

func (v *Volume) saveAside(version Version, f *blockcache.File) error {
	version, savedAs, err := copyOut(version, f, v.createAside)
	if err == nil {
		v.reportAside(version, savedAs)
	}
	return err
}

func (v *Volume) reportAside(version Version, savedAs string) {
	v.log.Error("the file was changed directly in backing; our version is set aside, and `hybridfs conflicts` lists it",
		"file", version.Path, "saved_as", savedAs, "missing_bytes", version.MissingBytes())
}

// copyOut writes all that the cache has of a file to a new one, durably, and completes its description.
func copyOut(version Version, f *blockcache.File, create func(path string) (AsideFile, error)) (_ Version, savedAs string, err error) {
	out, err := create(version.Path)
	if err != nil {
		return version, "", err
	}
	var from int64
	realUpTo := func(to int64) {
		if from < to {
			version.Real = append(version.Real, span.Span{From: from, To: to})
		}
	}
	version.Size, err = f.SalvageWithGaps(out, func(off, length int64) {
		realUpTo(off)
		from = off + length
	})
	if err == nil {
		realUpTo(version.Size)
		savedAs, err = out.Keep(version)
	}
	if err = errors.Join(err, out.Close()); err != nil {
		return version, "", fmt.Errorf("save %q: %w", version.Path, err)
	}
	return version, savedAs, nil
}

// Held is a conflict that has no copy outside the cache: one for which there was no room, or lost writes.
type Held struct {
	Path   string
	Reason Reason
	// Err says why there is no copy.
	Err error
}

// held is a Held and its file.
type held struct {
	Held
	file *blockcache.File
}

func (v *Volume) held() (all []held) {
	stalls, losses := v.cache.AtRisk(math.MaxInt)
	for _, loss := range losses {
		all = append(all, held{Held{loss.Backing.Name(), ReasonLost, loss.Err}, loss.Backing.(*inode).file})
	}
	for _, stall := range stalls {
		h := held{Held: Held{Path: stall.Backing.Name(), Err: stall.Err}}
		switch b := stall.Backing.(type) {
		case lostFile:
			h.Reason, h.file = b.version.Reason, b.file
		case *inode:
			v.mu.Lock()
			h.Reason, h.file = b.conflict, b.file
			v.mu.Unlock()
		}
		if h.file.Status().Unsaved {
			all = append(all, h)
		}
	}
	return all
}

// Held lists the conflicts that have no copy.
func (v *Volume) Held() (all []Held) {
	defer v.loader.enter().leave()
	for _, h := range v.held() {
		all = append(all, h.Held)
	}
	return all
}

// AcceptBacking settles the held conflicts of a path in favour of what backing has, and reports whether there were any.
func (v *Volume) AcceptBacking(path string) (found bool, err error) {
	defer v.loader.enter().leave()
	for _, h := range v.held() {
		if h.Path == path {
			found = true
			h.file.AcceptLoss()
		}
	}
	if found {
		err = v.cache.Await(blockcache.AllChanges)
	}
	return found, err
}
