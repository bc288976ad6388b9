package flashlog

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
)

// A user record is logged in parts, since each must fit a header.
const partBytes = 3072

// Users is the user records: values that the engine keeps for its caller, in the same commits as the files.
type Users struct {
	log   *Log
	parts map[format.UserKey]*userPart
	bytes int
	last  format.CommitNo
}

type userPart struct {
	Entry
	format.UserRecord
}

func (part *userPart) AppendRecord(p []byte) []byte { return part.Append(p) }

// MaxBytes is the longest value that a commit is sure to have room for. It needs no lock.
func (u *Users) MaxBytes() int { return u.log.Flash.Pages * block.Size / 16 }

// Bytes is the length of all values together.
func (u *Users) Bytes() int { return u.bytes }

// Parts counts what is held in RAM, tombstones included.
func (u *Users) Parts() int { return len(u.parts) }

// LastChange is the commit of the latest Touch.
func (u *Users) LastChange() format.CommitNo { return u.last }

// Touch counts the transaction as a change to the records, which backing may lack.
func (u *Users) Touch() {
	u.last = u.log.commits.open
	u.log.Unsettle()
}

// Put keeps the value. An empty one deletes the record.
func (u *Users) Put(id format.ID, value []byte) {
	for key := (format.UserKey{ID: id}); ; key.Part++ {
		part := u.parts[key]
		if len(value) == 0 && (part == nil || part.gone) {
			return
		}
		if part == nil {
			part = &userPart{UserRecord: format.UserRecord{Key: key}}
			u.parts[key] = part
		}
		size := min(len(value), partBytes)
		u.bytes += size - len(part.Value)
		part.Value, value = value[:size], value[size:]
		if size == 0 {
			u.log.Bury(part)
			continue
		}
		part.gone = false
		u.log.Grow(max(size-RecordBytes, 0))
		u.log.Queue(part)
	}
}

// All yields a copy of every record, in no order.
func (u *Users) All(yield func(format.ID, []byte) bool) {
	for key, part := range u.parts {
		if key.Part > 0 || part.gone {
			continue
		}
		var value []byte
		for ; part != nil && !part.gone; part = u.parts[key] {
			value = append(value, part.Value...)
			key.Part++
		}
		if !yield(key.ID, value) {
			return
		}
	}
}

func (u *Users) forget(part *userPart) {
	if u.parts[part.Key] == part {
		delete(u.parts, part.Key)
	}
}
