package fake

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
)

// Options shape the backing file system.
type Options struct {
	Personality Personality
	// Capacity is its room for file data, in bytes. 0 stands for 1 TiB.
	Capacity int64
	// UnstableInodes makes it like sshfs: no Birth, and new inode numbers after a power cut.
	// SMB and ExFAT imply it.
	UnstableInodes bool
	// ClockOffset is how far the clock that stamps the files is ahead of Machine.Now. It may be negative.
	ClockOffset time.Duration
	// Granularity is the step of stored times, at most 2 s. 0 stands for the personality's own.
	// Samba gives a whole second to some connections, and 100 ns to others.
	Granularity time.Duration
	// StillDirectories keeps a directory's times from moving with its entries.
	StillDirectories bool
	// FreshStats makes each stat ask the server, as AT_STATX_FORCE_SYNC does.
	FreshStats bool
	// QuietRemovals lets reads, writes and syncs succeed on an NFS file that an outsider
	// removed, as they do while an NFSv4 server holds it open. Without it they fail with ESTALE.
	QuietRemovals bool
	// Refusal, unless 0, answers every change and every open for writing, except an outsider's:
	// EACCES is a squashed root, and EROFS a read-only export.
	Refusal syscall.Errno
	// DriftingVolumes gives each nested file system a new Volume after a power cut.
	DriftingVolumes bool
}

// StableInodes reports whether files have a Birth, and keep their numbers over a power cut.
func (o Options) StableInodes() bool { return !o.UnstableInodes && !o.traits().unstableInodes }

// StoredTime returns what the file system keeps of a time that is set.
func (o Options) StoredTime(t hdd.Time) hdd.Time {
	step := o.Granularity
	if step == 0 {
		step = o.traits().granularity
	}
	if step == 0 {
		return t
	}
	// Counting from the last even second keeps far times from overflowing.
	within := time.Duration(t.Sec&1)*time.Second + time.Duration(t.Nsec)
	if o.Personality == SMB {
		within = within.Round(step)
	} else {
		within = within.Truncate(step)
	}
	return hdd.Time{Sec: t.Sec&^1 + int64(within/time.Second), Nsec: uint32(within % time.Second)}
}

// Personality is the kind of file system that backing imitates.
type Personality uint8

// The personalities. The package comment lists their rules.
const (
	Local Personality = iota
	NFS
	SMB
	ExFAT
)

// Personalities lists them all.
func Personalities() []Personality { return []Personality{Local, NFS, SMB, ExFAT} }

func (p Personality) String() string { return personalities[p].name }

// Remote reports whether a server keeps the files, and outlives our power cuts.
func (p Personality) Remote() bool { return p == NFS || p == SMB }

// Supports reports whether it has all of the features.
func (p Personality) Supports(features Feature) bool { return personalities[p].lacks&features == 0 }

// Feature is something that not every file system can do. Features combine with |.
type Feature uint16

// The features.
const (
	HardLinks    Feature = 1 << iota
	Symlinks             // Symlink
	SpecialFiles         // Mknod of anything but a regular file
	Xattrs               // extended attributes
	Owners               // Chown; SMB accepts and ignores it
	Preallocate          // Allocate with mode 0
	KeepSize             // Allocate with FALLOC_FL_KEEP_SIZE alone
	PunchHole            // Allocate with FALLOC_FL_PUNCH_HOLE
	ZeroRange            // Allocate with FALLOC_FL_ZERO_RANGE
	Holes                // Find and Sectors tell holes from data
	NoReplace            // Rename with RENAME_NOREPLACE
	Exchange             // Rename with RENAME_EXCHANGE
	Colons               // names that hold one
)

type traits struct {
	name           string
	lacks          Feature
	quirks         hdd.Quirks
	granularity    time.Duration
	unstableInodes bool
}

var personalities = [...]traits{
	Local: {name: "local"},
	NFS:   {name: "nfs", lacks: KeepSize | ZeroRange | NoReplace | Exchange, quirks: hdd.OpenKeepsName},
	SMB: {
		name: "smb", lacks: Symlinks | SpecialFiles | Owners | Exchange,
		quirks: hdd.OpenKeepsName | hdd.OpenBarsRename | hdd.WritesKeepTime | hdd.SyncsNamesByFile, granularity: time.Second, unstableInodes: true,
	},
	ExFAT: {name: "exfat", lacks: ^NoReplace, granularity: 10 * time.Millisecond, unstableInodes: true},
}

func (o Options) traits() *traits { return &personalities[o.Personality] }

// require returns the errno with which the real file system refuses a feature that it lacks.
func (o Options) require(feature Feature) error {
	switch {
	case o.Personality.Supports(feature):
		return nil
	case feature == Symlinks && o.Personality == SMB:
		return syscall.EOPNOTSUPP
	case feature&(HardLinks|Symlinks|SpecialFiles|Owners) != 0:
		return syscall.EPERM
	case feature&(NoReplace|Exchange|Colons) != 0:
		return syscall.EINVAL
	}
	return syscall.EOPNOTSUPP
}

// What each mode of Allocate, and each flag of Rename, needs. No other is valid.
var (
	allocateFeatures = map[uint32]Feature{
		0:                         Preallocate,
		unix.FALLOC_FL_KEEP_SIZE:  KeepSize,
		unix.FALLOC_FL_ZERO_RANGE: ZeroRange,
		unix.FALLOC_FL_ZERO_RANGE | unix.FALLOC_FL_KEEP_SIZE: ZeroRange,
		unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE: PunchHole,
	}
	renameFeatures = map[uint32]Feature{0: 0, unix.RENAME_NOREPLACE: NoReplace, unix.RENAME_EXCHANGE: Exchange}
)

// Refuse sets Options.Refusal from now on. Handles that are open for writing are refused too.
func (m *Machine) Refuse(errno syscall.Errno) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fs.Refusal = errno
}
