package tree

import (
	"encoding/binary"
	"slices"
	"strings"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

// Era says when a fact was checked with backing. Later ones are higher, and a fact of era 0 is void.
type Era uint32

// State is how much is known of a name.
type State uint8

const (
	Unknown State = iota
	// Absent means that there is no such name.
	Absent
	// Listed means that there is, and that no more is known than its kind, inode number and ID.
	Listed
	// Described means that its attributes are known too.
	Described
)

// Entry is what is known of a name.
type Entry struct {
	State State
	Era   Era
	// Unsure is set if a listing of the directory cannot be trusted about this name.
	Unsure bool
	// Pinned entries are the last to be evicted.
	Pinned bool
	// Linked is set for a file with several names, which share one entry.
	Linked bool
	// Uncounted is set for a file that has other names, though backing does not count them.
	Uncounted bool

	ID ID
	// Generation tells the file from one that had its ID before a crash or in another cache.
	Generation uint32
	// Attr is as backing has it.
	Attr hdd.Attr
	// Ctime, unless it is zero, is shown in place of backing's, which write-back moves.
	Ctime hdd.Time
	// Numbered is the mount that saw the inode number of a Linked file without a stable identity.
	Numbered Era
	// Exact is that of a directory's keys.
	Exact  bool
	Extras Extras
}

// Exists reports whether the name leads to a file.
func (e *Entry) Exists() bool { return e.State >= Listed }

// Kind is the S_IFMT bits, or 0 if they are not known.
func (e *Entry) Kind() uint32 { return e.Attr.Mode & syscall.S_IFMT }

// Extras is what backing gives only by further calls.
type Extras struct {
	Era Era
	// Target is a symbolic link's, or empty.
	Target string
	Xattrs []Xattr
	// Complete is set if Xattrs has every name that backing lists.
	Complete bool
	// Unsupported is set if backing has no extended attributes.
	Unsupported bool
}

// Xattr is what is known of one extended attribute. It is Absent, Listed, or with its Value Described.
type Xattr struct {
	State       State
	Name, Value string
}

// An entry is the value of a name's record, or of a record in the link table:
//
//	| flags n | era n |                                                                   absent
//	| flags n | era n | id n | mode n | volume n | inode n | birth (8 bytes) |            listed
//	| as listed | generation (4 bytes) | quirks n | nlink n | uid n | gid n | rdev n |    described
//	| size n | sectors n | mtime | ctime | atime | own ctime | numbered n | extras |
//
// The lowest two flags are the state. Others say whether there is a birth, an own ctime, a numbered, and extras:
//
//	| era n | flags n | target | count n | (name's index n, [name], [value]) ... |
//
// The name of a linked file has a listed entry, whose identity leads to the described one in the link table.
const (
	stateMask  = 3
	flagStable = 1 << (iota + 1)
	flagExtras
	flagOwnCtime
	flagExact
	flagLinked
	flagUnsure
	flagNumbered
	flagUncounted
	allFlags = 2*flagUncounted - 1
)

// commonXattrs take one byte, with the state in its lowest two bits. Index 0 says that the name follows.
var commonXattrs = []string{"", "system.posix_acl_access", "system.posix_acl_default", "security.capability", "security.selinux"}

// maxEntryBytes lets a leaf hold the longest name with its entry, and some neighbours at the same position.
const maxEntryBytes = 3000

// encode leaves out as much of the extras as it takes to fit.
func (e Entry) encode() string {
	p := e.append(make([]byte, 0, 128))
	for len(p) > maxEntryBytes {
		e.Extras = e.Extras.smaller()
		p = e.append(p[:0])
	}
	return string(p)
}

func (x Extras) smaller() Extras {
	largest := -1
	for i, xattr := range x.Xattrs {
		if xattr.Value != "" && (largest < 0 || len(xattr.Value) > len(x.Xattrs[largest].Value)) {
			largest = i
		}
	}
	switch {
	case largest >= 0:
		x.Xattrs = slices.Clone(x.Xattrs)
		x.Xattrs[largest].State, x.Xattrs[largest].Value = Listed, ""
	case x.Target != "":
		x.Target = ""
	default:
		return Extras{}
	}
	return x
}

func (e *Entry) append(p []byte) []byte {
	a, described := &e.Attr, e.State == Described
	flags := uint64(e.State) | bit(a.ID.Stable(), flagStable) | bit(e.Exact, flagExact) | bit(e.Linked, flagLinked) | bit(e.Unsure, flagUnsure)
	if described {
		flags |= bit(e.Extras.Era != 0, flagExtras) | bit(e.Ctime != hdd.Time{}, flagOwnCtime) | bit(e.Numbered != 0, flagNumbered) |
			bit(e.Uncounted, flagUncounted)
	}
	if p = appendNumbers(p, flags, uint64(e.Era)); !e.Exists() {
		return p
	}
	if p = appendNumbers(p, uint64(e.ID), uint64(a.Mode), a.ID.Volume, a.ID.Inode); flags&flagStable != 0 {
		p = binary.LittleEndian.AppendUint64(p, a.ID.Birth)
	}
	if !described {
		return p
	}
	p = binary.LittleEndian.AppendUint32(p, e.Generation)
	p = appendNumbers(p, uint64(a.Quirks), uint64(a.Nlink), uint64(a.UID), uint64(a.GID), a.Rdev, uint64(a.Size), uint64(a.Sectors))
	p = appendTime(appendTime(appendTime(p, a.Mtime, 0), a.Ctime, a.Mtime.Sec), a.Atime, a.Ctime.Sec)
	if flags&flagOwnCtime != 0 {
		p = appendTime(p, e.Ctime, a.Ctime.Sec)
	}
	if flags&flagNumbered != 0 {
		p = appendNumbers(p, uint64(e.Numbered))
	}
	if flags&flagExtras != 0 {
		p = e.Extras.append(p)
	}
	return p
}

func (x *Extras) append(p []byte) []byte {
	p = appendText(appendNumbers(p, uint64(x.Era), bit(x.Complete, 1)|bit(x.Unsupported, 2)), x.Target)
	p = appendNumbers(p, uint64(len(x.Xattrs)))
	for _, xattr := range x.Xattrs {
		index := max(slices.Index(commonXattrs, xattr.Name), 0)
		if p = appendNumbers(p, uint64(index)<<2|uint64(xattr.State)); index == 0 {
			p = appendText(p, xattr.Name)
		}
		if xattr.State == Described {
			p = appendText(p, xattr.Value)
		}
	}
	return p
}

func stateOf(value string) State {
	if value == "" {
		return Unknown
	}
	return State(value[0] & stateMask)
}

// decodeEntry gives an unknown entry for what is malformed. The result shares no memory with value.
func decodeEntry(value string) (e Entry) {
	d := decoder{rest: value}
	flags := d.upTo(allFlags)
	e.State, e.Era = State(flags&stateMask), d.era()
	e.Exact, e.Linked, e.Unsure = flags&flagExact != 0, flags&flagLinked != 0, flags&flagUnsure != 0
	a := &e.Attr
	if e.Exists() {
		if e.ID, a.Mode, a.ID.Volume, a.ID.Inode = d.id(), d.small(), d.number(), d.number(); flags&flagStable != 0 {
			a.ID.Birth = d.fixed(8)
		}
	}
	if e.State == Described {
		e.Uncounted = flags&flagUncounted != 0
		e.Generation, a.Quirks = uint32(d.fixed(4)), hdd.Quirks(d.upTo(0xff))
		a.Nlink, a.UID, a.GID, a.Rdev, a.Size, a.Sectors = d.small(), d.small(), d.small(), d.number(), d.size(), d.size()
		a.Mtime = d.time(0)
		a.Ctime = d.time(a.Mtime.Sec)
		if a.Atime = d.time(a.Ctime.Sec); flags&flagOwnCtime != 0 {
			e.Ctime = d.time(a.Ctime.Sec)
		}
		if flags&flagNumbered != 0 {
			e.Numbered = d.era()
		}
		if flags&flagExtras != 0 {
			e.Extras = d.extras()
		}
	}
	if d.bad || e.ID != 0 && e.ID.IsDir() != a.IsDir() {
		return Entry{}
	}
	return e
}

func (d *decoder) extras() Extras {
	era, flags := d.era(), d.upTo(3)
	x := Extras{Era: era, Complete: flags&1 != 0, Unsupported: flags&2 != 0, Target: strings.Clone(d.text())}
	for range d.upTo(uint64(len(d.rest))) {
		head := d.upTo(uint64(len(commonXattrs))<<2 - 1)
		xattr := Xattr{State: State(head & stateMask), Name: commonXattrs[head>>2]}
		if xattr.Name == "" {
			xattr.Name = strings.Clone(d.text())
		}
		if xattr.State == Described {
			xattr.Value = strings.Clone(d.text())
		}
		x.Xattrs = append(x.Xattrs, xattr)
	}
	return x
}
