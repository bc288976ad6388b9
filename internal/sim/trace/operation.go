package trace

import (
	"bytes"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
)

// An opCoding reads the operation from value i. It returns false for one that is neither a read nor a write.
type opCoding func(f *fields, i int) (blockcache.Op, bool)

// either knows one lower-case word for each operation.
func either(read, write string) opCoding {
	return func(f *fields, i int) (blockcache.Op, bool) {
		if f.is(i, write) {
			return blockcache.OpWrite, true
		}
		if !f.is(i, read) {
			f.reject(i, "the operation", read+" or "+write)
		}
		return blockcache.OpRead, true
	}
}

// orBlank allows for the commands that got no response, whose operation SYSTOR '17 leaves blank.
func orBlank(coding opCoding) opCoding {
	return func(f *fields, i int) (blockcache.Op, bool) {
		if len(f.values[i]) == 0 {
			return 0, false
		}
		return coding(f, i)
	}
}

// truth reads a column that says whether the operation is yes.
func truth(yes, no blockcache.Op) opCoding {
	return func(f *fields, i int) (blockcache.Op, bool) {
		if f.is(i, "1") || f.is(i, "true") {
			return yes, true
		}
		if !f.is(i, "0") && !f.is(i, "false") {
			f.reject(i, "the operation", "1, 0, true or false")
		}
		return no, true
	}
}

// flagMask reads DiskSim's flags, of which the lowest is set for a read.
func flagMask(f *fields, i int) (blockcache.Op, bool) {
	flags, ok := f.hex(i)
	if !ok {
		f.reject(i, "the operation", "a hexadecimal mask of flags")
	}
	if flags&1 == 0 {
		return blockcache.OpWrite, true
	}
	return blockcache.OpRead, true
}

// scsiOp knows the commands READ and WRITE, in their 6, 10, 12 and 16 byte forms.
func scsiOp(opcode uint64) (blockcache.Op, bool) {
	switch opcode {
	case 0x08, 0x28, 0xa8, 0x88:
		return blockcache.OpRead, true
	case 0x0a, 0x2a, 0xaa, 0x8a:
		return blockcache.OpWrite, true
	}
	return 0, false
}

func scsiOpcode(f *fields, i int) (blockcache.Op, bool) {
	opcode, _ := f.hex(i)
	op, ok := scsiOp(opcode)
	if !ok || len(f.values[i]) < 2 {
		f.reject(i, "the opcode", "a SCSI read (28) or write (2a)")
	}
	return op, true
}

var otherOperations = []string{"", "f", "trim", "discard", "unmap", "flush", "sync", "fsync", "open", "close"}

// opWord reads an operation that is spelled out, or abbreviated as in blkparse's RWBS field.
func opWord(f *fields, i int) (blockcache.Op, bool) {
	var letter byte
	if rwbs := bytes.TrimLeft(f.values[i], "Ff"); len(rwbs) == 1 || len(rwbs) > 1 && consistsOf(rwbs[1:], "ABEFMSUabefmsu") {
		letter = rwbs[0] | ' ' // in lower case
	}
	switch {
	case letter == 'r', f.is(i, "read"):
		return blockcache.OpRead, true
	case letter == 'w', f.is(i, "write"):
		return blockcache.OpWrite, true
	case letter != 'd' && letter != 'n' && !slices.ContainsFunc(otherOperations, func(word string) bool { return f.is(i, word) }):
		f.reject(i, "the operation", "a read or a write")
	}
	return 0, false
}
