package volume

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// This file makes sure that recovery has the right disks before it, or takes the user's word for a copy.

// ErrUnrecognised is returned by Open for a backing without stable identities that may be another disk.
var ErrUnrecognised = errors.New("backing does not look like the directory that the dirty data belongs to")

// sameFile leaves out the number of a nested file system, which may change from one boot to the next.
func sameFile(a, b hdd.Identity) bool {
	return a.Inode == b.Inode && a.Birth == b.Birth && (a.Volume == 0) == (b.Volume == 0)
}

// top is the birth of the highest directory on the inode's file system, or 0 on the root's. It needs Volume.mu.
func (in *inode) top() uint64 {
	for in.identity.Volume != 0 && len(in.links) > 0 && in.links[0].dir.identity.Volume == in.identity.Volume {
		in = in.links[0].dir
	}
	if in.identity.Volume == 0 || !in.isDir() {
		return 0
	}
	return in.identity.Birth
}

// checkNested refuses to go on while a file's own file system is missing.
// Its mount point would take the file, and hide it later.
func (r *recovery) checkNested(f *foundFile) error {
	if f.identity.Volume == 0 || r.opts.Adopt || f.held || f.file == nil && f.flags == 0 || len(f.at) > 0 && f.attr.ID.Volume != 0 {
		return nil
	}
	for _, path := range slices.Concat(f.wants, f.formers) {
		l, err := r.link(path)
		for ; err == nil && l.dir == nil; l, err = r.link(path) {
			path, _ = split(path)
		}
		if err != nil {
			return err
		}
		r.mu.Lock()
		top, volume := l.dir.top(), l.dir.identity.Volume
		r.mu.Unlock()
		if volume != 0 && (f.top != 0 && top == f.top || f.top == 0 && (volume == f.identity.Volume || !f.identity.Stable())) {
			return nil
		}
	}
	return errors.New("it lies on a file system nested in backing that is not mounted; mount that first; " +
		"if it is gone for good or was copied, run `hybridfs recover --adopt`")
}

// landmark is an entry of the root by which a directory without a stable identity is known again.
type landmark struct {
	name  string
	mtime hdd.Time
}

const maxLandmarks = 8

// landmarks is those of an earlier mount, and the note that holds them.
type landmarks struct {
	id   blockcache.ID
	list []landmark
}

// visitLandmarks reports whether any is there, and whether any is unchanged.
func (r *recovery) visitLandmarks() (present, unchanged bool, err error) {
	for _, mark := range r.landmarks.list {
		_, attr, found, err := r.stat(mark.name)
		if err != nil {
			return false, false, err
		}
		if present = present || found; found && attr.Mtime.SameRounded(mark.mtime) {
			return true, true, nil
		}
	}
	return present, false, nil
}

// recognise refuses a directory that only has the path of ours, if dirty data is at stake.
// Inode numbers promise nothing here, but one that is the same after all is a good sign.
func (r *recovery) recognise() error {
	// Many file systems give every root the same small number.
	const mostRootNumbers = 2
	root := r.root.identity.Inode
	sameNumber := root > mostRootNumbers && root == decodeOwner(r.cache.Info().Owner).identity.Inode
	var stranger string
	for _, f := range r.files {
		if f.file == nil || f.held || f.identity.Stable() || !f.file.Status().HoldsData || f.is(flagVolatile) {
			continue
		} else if len(f.at) > 0 && !f.foreign {
			return nil
		}
		stranger, sameNumber = f.anyPath(), sameNumber || len(f.at) > 0 && f.attr.ID.Inode == f.identity.Inode
	}
	if stranger == "" || !r.root.pathKeyed || r.opts.Adopt || r.logRevoked() {
		return nil
	}
	present, unchanged, err := r.visitLandmarks()
	if err != nil || unchanged || sameNumber && (present || len(r.landmarks.list) == 0) {
		return err
	}
	return fmt.Errorf("%w: in %s, neither %q nor anything else is as it was left; mount the right disk or share; "+
		"if this is the right one or a copy of it, run `hybridfs recover --adopt`", ErrUnrecognised, r.opts.BackingPath, stranger)
}

// takeLandmarks notes some entries of the root, unless those that it has still serve.
func (r *recovery) takeLandmarks() {
	if !r.root.pathKeyed || !r.opts.Cache.WritePolicy.Absorbs() {
		return
	}
	if _, unchanged, err := r.visitLandmarks(); unchanged || err != nil {
		return
	}
	// Without landmarks, the dirty files alone must vouch for the directory.
	var entries []hdd.Entry
	_ = r.root.listing(func(h hdd.Handle) (err error) {
		entries, err = h.List()
		return err
	})
	slices.SortFunc(entries, func(a, b hdd.Entry) int { return cmp.Compare(a.Name, b.Name) })
	var list []landmark
	for chunk := range slices.Chunk(entries, len(entries)/maxLandmarks+1) {
		if _, attr, found, _ := r.stat(chunk[0].Name); found {
			list = append(list, landmark{chunk[0].Name, attr.Mtime})
		}
	}
	if r.landmarks.id == 0 && len(list) > 0 {
		r.landmarks.id = r.cache.NewID()
	}
	if r.landmarks.id != 0 {
		r.putNote(blockcache.Record{ID: r.landmarks.id, Value: encodeLandmarks(list)})
	}
}

// adopt finds a dirty file in a copy of backing, where it has another identity. It takes only one that
// is as we left it. Changes to the names of other files are not replayed: nothing tells those apart.
func (r *recovery) adopt(f *foundFile) error {
	if len(f.at) > 0 || f.held {
		return nil
	} else if f.file == nil || f.deleted() {
		if f.is(flagMoved) {
			r.log.Warn("the copy may lack a late change to a name", "file", f.anyPath())
		}
		return nil
	}
	candidates := map[hdd.Identity]string{}
	for _, path := range slices.Concat(f.wants, f.formers) {
		l, attr, found, err := r.stat(path)
		if err != nil {
			return err
		} else if !found || !attr.IsRegular() || r.owners[path] != nil {
			continue
		}
		changed, err := r.changedByOthers(f, l, attr)
		if f.differs = true; err != nil {
			return err
		} else if !changed {
			candidates[attr.ID] = path
		}
	}
	if found := slices.Collect(maps.Keys(candidates)); len(found) == 1 {
		if f.identity = found[0]; !f.identity.Stable() {
			f.flags, f.wants, f.formers = 0, []string{candidates[f.identity]}, nil
		}
		return r.find(f)
	}
	// A file that is newer than the copy is made anew, if the cache has all of it.
	if !f.differs && f.mode != 0 && !f.is(flagCreated) {
		if known := f.file.Status().Known; known.Size == 0 {
			f.flags, f.mtime = f.flags&^flagVolatile|flagMoved|flagCreated, known.Mtime
		}
	}
	return nil
}

// changeOwner records a new path, or ends an adoption. Pins are by identity, so those of another directory would never be released.
func (v *Volume) changeOwner(self owner) error {
	if same := self.owns(v.cache.Info().Owner) == nil; same && decodeOwner(v.cache.Info().Owner).isAt(self.path) {
		return nil
	} else if same {
		return v.cache.SetOwner(self.encode())
	}
	for _, identity := range v.cache.Pins() {
		v.mu.Lock()
		recovered := v.inodes[identity] != nil
		v.mu.Unlock()
		if !recovered && identity.Stable() {
			f := v.cache.Open(identity, hdd.Attr{}, nil)
			v.cache.Apply(blockcache.Tx{Unpin: f})
			f.Close()
		}
	}
	for identity := range v.pinned {
		v.pinDirectory(identity, !identity.Stable())
	}
	if err := v.cache.Await(blockcache.AllChanges); err != nil {
		return err
	}
	return v.cache.SetOwner(self.encode())
}
