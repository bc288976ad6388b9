package main

import (
	"encoding/binary"
	"errors"
	"os"
)

// tally is a number that outlives a power cut. It has a page of a raw disk to
// itself, so that storing it syncs none of the file systems under test.
type tally struct {
	path string
	slot int64
}

const tallyPage = 4096

func (t tally) store(n int) error {
	return use(t.path, os.O_WRONLY|os.O_SYNC, func(disk *os.File) error {
		_, err := disk.WriteAt(binary.LittleEndian.AppendUint64(nil, uint64(n)), t.slot*tallyPage)
		return err
	})
}

func (t tally) load() (int, error) {
	var buf [8]byte
	err := use(t.path, os.O_RDONLY, func(disk *os.File) error {
		_, err := disk.ReadAt(buf[:], t.slot*tallyPage)
		return err
	})
	return int(binary.LittleEndian.Uint64(buf[:])), err
}

// use opens a file for the length of a call.
func use(path string, flags int, call func(*os.File) error) error {
	file, err := os.OpenFile(path, flags, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(call(file), file.Close())
}
