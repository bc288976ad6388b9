package load

import (
	"encoding/binary"
	"os"
)

const (
	mailUsers   = 16
	messageSize = 16 << 10
)

// varmail is a mail server. A request replaces a message with a new file,
// syncs it, reads it, appends to it and syncs it again.
var varmail = Load{
	Name: "varmail", Writes: true, Fits: true, workers: mailUsers, items: fileSet.length,
	files: func(cacheSize int64) fileSet {
		perUser := min(64, max(1, cacheSize/4/messageSize/mailUsers))
		return fileSet{count: int(perUser) * mailUsers, mean: messageSize}
	},
	start: func(files fileSet) (requester, error) { return spool{files}, nil },
}

type spool struct{ files fileSet }

func (s spool) request(w *worker, _ int) (int, error) {
	// Each user keeps to their own messages.
	i := w.rand.IntN(s.files.count/mailUsers)*mailUsers + w.id
	path, body := s.files.path(i), w.buffer[:s.files.size(i)]
	for at := 0; at < len(body); at += 8 {
		binary.LittleEndian.PutUint64(body[at:], w.rand.Uint64())
	}
	flags := body[:1+w.rand.IntN(blockSize)]

	if err := os.Remove(path); err != nil {
		return 0, err
	}
	if err := appendSynced(path, os.O_CREATE|os.O_EXCL, body); err != nil {
		return 0, err
	}
	read, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	return len(body) + len(read) + len(flags), appendSynced(path, 0, flags)
}

func (spool) close() error { return nil }

func appendSynced(path string, flags int, data []byte) error {
	return use(path, os.O_WRONLY|os.O_APPEND|flags, func(file *os.File) error {
		if _, err := file.Write(data); err != nil {
			return err
		}
		return file.Sync()
	})
}
