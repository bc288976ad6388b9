package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"

	"github.com/hybridfs/hybridfs/integration/internal/tree"
)

const blockSize = 4096

// version numbers the writes to a block or a file. 0 stands for a hole.
type version uint32

// content returns bytes that only this place and version have. They begin with the version.
func content(place uint64, v version, length int) []byte {
	buf := make([]byte, length+8)
	if v != 0 {
		source := rand.NewPCG(place, uint64(v))
		for at := 0; at < length; at += 8 {
			binary.LittleEndian.PutUint64(buf[at:], source.Uint64())
		}
		binary.LittleEndian.PutUint32(buf, uint32(v))
	}
	return buf[:length]
}

// identify says which version some bytes are, and fails if they are none.
func identify(place uint64, got []byte, length func(version) int) (version, error) {
	if len(got) < 4 {
		return 0, fmt.Errorf("only %d bytes", len(got))
	}
	v := version(binary.LittleEndian.Uint32(got))
	if err := tree.CompareBytes(content(place, v, length(v)), got); err != nil {
		return 0, fmt.Errorf("begins as version %d, but is not: %w", v, err)
	}
	return v, nil
}

func oneBlock(version) int { return blockSize }

// partOf checks an unfinished file: its first bytes were promised, and each of the others arrived or is zero.
func partOf(want, got []byte, promised int) error {
	if len(got) < promised || len(got) > len(want) {
		return fmt.Errorf("%d bytes, want %d to %d", len(got), promised, len(want))
	}
	for at := promised; at < len(got); at++ {
		if got[at] != want[at] && got[at] != 0 {
			return fmt.Errorf("byte %d was never written", at)
		}
	}
	return tree.CompareBytes(want[:promised], got[:promised])
}

// use opens a file for the length of a call.
func use(path string, flags int, call func(*os.File) error) error {
	file, err := os.OpenFile(path, flags, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(call(file), file.Close())
}

func syncPath(path string) error { return use(path, os.O_RDONLY, (*os.File).Sync) }

// put writes the start of a file and syncs it.
func put(path string, data []byte) error {
	return use(path, os.O_WRONLY|os.O_CREATE, func(file *os.File) error {
		if _, err := file.Write(data); err != nil {
			return err
		}
		return file.Sync()
	})
}
