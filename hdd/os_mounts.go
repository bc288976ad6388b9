package hdd

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// traits is what can be relied on in a kind of file system.
type traits struct {
	// stableInodes: a file keeps its inode number, birth time and handle for life.
	stableInodes bool
	// stableFsid: statfs derives the id from the file system, not from its device number.
	stableFsid bool
	// trueSyncfs: syncfs does all that an fsync of each file would.
	trueSyncfs bool
	// ignoreBtime: whether there is a birth time depends on the client's kernel and options.
	ignoreBtime bool
	// handleTail, if set, counts the last bytes of a handle that hold the
	// generation, where the rest depends on mount options.
	handleTail int
	quirks     Quirks
}

// Magic numbers that x/sys lacks.
const (
	zfsMagic  = 0x2fc12fc1
	jfsMagic  = 0x3153464a
	gfs2Magic = 0x01161970
)

const smbQuirks = OpenKeepsName | OpenBarsRename | WritesKeepTime | SyncsNamesByFile

// knownTraits trusts no identity on FUSE, SMB, 9p and FAT, which
// may make inode numbers up, or on overlayfs, where the first write to a lower file
// gives it a new birth time and handle.
var knownTraits = map[uint32]traits{
	unix.EXT4_SUPER_MAGIC:     {stableInodes: true, stableFsid: true, trueSyncfs: true},
	unix.BTRFS_SUPER_MAGIC:    {stableInodes: true, stableFsid: true, trueSyncfs: true},
	unix.XFS_SUPER_MAGIC:      {stableInodes: true, trueSyncfs: true, handleTail: 4},
	unix.F2FS_SUPER_MAGIC:     {stableInodes: true},
	unix.TMPFS_MAGIC:          {stableInodes: true, trueSyncfs: true},
	unix.BCACHEFS_SUPER_MAGIC: {stableInodes: true, stableFsid: true},
	zfsMagic:                  {stableInodes: true, stableFsid: true},
	jfsMagic:                  {stableInodes: true},
	gfs2Magic:                 {stableInodes: true},
	unix.OCFS2_SUPER_MAGIC:    {stableInodes: true},
	unix.NILFS_SUPER_MAGIC:    {stableInodes: true},
	unix.CEPH_SUPER_MAGIC:     {stableInodes: true},
	unix.NFS_SUPER_MAGIC:      {stableInodes: true, ignoreBtime: true, quirks: OpenKeepsName},
	unix.CIFS_SUPER_MAGIC:     {quirks: smbQuirks},
	unix.SMB2_SUPER_MAGIC:     {quirks: smbQuirks},
}

// fileSystem is one space of inode numbers.
type fileSystem struct {
	traits
	device     uint64
	volume     uint64
	hasHandles bool
}

// mountKey includes the mount's id, where the kernel has unique ones, because device numbers are reused.
type mountKey struct{ device, mount uint64 }

// mountTable knows the root's file system, and learns those nested in it.
type mountTable struct {
	root   *fileSystem
	rootFD int
	// networked is set once any of them may have automounts.
	networked atomic.Bool

	mu     sync.RWMutex
	nested map[mountKey]*fileSystem
}

func (t *mountTable) init(rootFD int, st *unix.Statx_t) (err error) {
	t.rootFD, t.nested = rootFD, map[mountKey]*fileSystem{}
	t.root, _, err = t.probe(rootFD, st)
	return err
}

func (t *mountTable) probe(fd int, st *unix.Statx_t) (*fileSystem, unix.Fsid, error) {
	var info unix.Statfs_t
	if err := uninterrupted(func() error { return unix.Fstatfs(fd, &info) }); err != nil {
		return nil, unix.Fsid{}, err
	}
	fs := &fileSystem{traits: knownTraits[uint32(info.Type)], device: deviceOf(st)}
	t.networked.CompareAndSwap(false, fs.quirks.Has(OpenKeepsName))
	if fs.stableInodes {
		// A sandbox may forbid the call. Any other failure must not change what Birth is made of.
		_, err := exportHandle(fd, "")
		if err != nil && !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, os.ErrPermission) {
			return nil, unix.Fsid{}, err
		}
		fs.hasHandles = err == nil
	}
	return fs, info.Fsid, nil
}

func (t *mountTable) find(st *unix.Statx_t) *fileSystem {
	if deviceOf(st) == t.root.device {
		return t.root
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.nested[mountKey{deviceOf(st), st.Mnt_id}]
}

// add numbers a nested file system by its own id. One that has none, or is a
// clone of another that is still mounted, is numbered by where it is mounted.
func (t *mountTable) add(fd int, st *unix.Statx_t) (*fileSystem, error) {
	fs, fsid, err := t.probe(fd, st)
	if err != nil {
		return nil, err
	}
	points, err := mountPoints(t.rootFD)
	if err != nil {
		return nil, err
	}
	point, mounted := points[fs.device]
	if !mounted { // a btrfs subvolume, or a layer of an overlay
		point = fmt.Sprint("device ", fs.device)
	}
	byPlace := digest([]byte(point))
	fs.volume = byPlace
	if fs.stableFsid && fsid != (unix.Fsid{}) {
		fs.volume = digest(fmt.Append(nil, "fsid ", fsid.Val[0], fsid.Val[1]))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, other := range t.nested {
		if _, live := points[other.device]; live && other.device != fs.device && other.volume == fs.volume {
			fs.volume = byPlace
		}
	}
	t.nested[mountKey{fs.device, st.Mnt_id}] = fs
	return fs, nil
}

// mountPoints returns, for each device mounted below the root, its first mount
// point in sorted order, relative to the root and escaped as in mountinfo.
func mountPoints(rootFD int) (map[uint64]string, error) {
	root, err := os.Readlink(procPath(rootFD))
	if err != nil {
		return nil, err
	}
	escape := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`)
	prefix := strings.TrimSuffix(escape.Replace(root), "/") + "/"
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return nil, err
	}
	const deviceField, pointField = 2, 4
	points := map[uint64]string{}
	for line := range strings.Lines(string(table)) {
		fields := strings.Split(line, " ")
		if len(fields) <= pointField {
			continue
		}
		var major, minor uint32
		point, below := strings.CutPrefix(fields[pointField], prefix)
		if _, err := fmt.Sscanf(fields[deviceField], "%d:%d", &major, &minor); err != nil || !below {
			continue
		}
		device := unix.Mkdev(major, minor)
		if first, seen := points[device]; !seen || point < first {
			points[device] = point
		}
	}
	return points, nil
}
