package tree

import (
	"github.com/hybridfs/hybridfs/hdd"
)

// Summary is what a mount must know before it reads any leaf. The caller logs it as a record:
//
//	| exclusive n | mount n | trusted n | usable n | numbered n | files n | dirs n | entries n |
//	| block size n | blocks n | free n | available n | inodes n | free inodes n | longest name n |
type Summary struct {
	// Exclusive is set if the last mount was.
	Exclusive bool
	Eras
	// Numbered is the last mount that saw the inode number of a linked file without a stable identity.
	Numbered Era
	Totals
	// Space is that of the root's file system.
	Space hdd.Space
}

// Eras divide facts by how far they can be relied on. Usable is below Trusted, and that at most Mount.
type Eras struct {
	// Mount is the last mount's own.
	Mount Era
	// Facts from Trusted on have seen every change to backing since.
	Trusted Era
	// Facts from Usable on have seen every change made through a mount.
	Usable Era
}

// Next returns the eras of a mount. One that does not continue the last trusts nothing of it, and with void it can use nothing either.
func (e Eras) Next(continues, void bool) Eras {
	next := Eras{e.Mount + 2, e.Trusted, e.Usable}
	if void = void || e.Usable == 0; void {
		next.Usable = e.Mount + 1
	}
	if void || !continues {
		next.Trusted = next.Mount
	}
	return next
}

// Append encodes the summary.
func (s *Summary) Append(p []byte) []byte {
	p = appendNumbers(p, bit(s.Exclusive, 1), uint64(s.Mount), uint64(s.Trusted), uint64(s.Usable), uint64(s.Numbered), s.Files, s.Dirs, uint64(s.Entries))
	space := &s.Space
	return appendNumbers(p, uint64(max(space.BlockSize, 0)), space.Blocks, space.Free, space.Available, space.Files, space.FreeFiles, uint64(space.NameMax))
}

// DecodeSummary reports false for one that is malformed.
func DecodeSummary(p []byte) (Summary, bool) {
	d := decoder{rest: string(p)}
	s := Summary{
		Exclusive: d.upTo(1) == 1, Eras: Eras{Era(d.upTo(1 << 31)), d.era(), d.era()}, Numbered: d.era(), Totals: Totals{d.number(), d.number(), d.size()},
		Space: hdd.Space{BlockSize: d.size(), Blocks: d.number(), Free: d.number(), Available: d.number(), Files: d.number(), FreeFiles: d.number(), NameMax: d.small()},
	}
	return s, !d.bad && 0 < s.Usable && s.Usable < s.Trusted && s.Trusted <= s.Mount
}
