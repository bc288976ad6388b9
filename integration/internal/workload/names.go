package workload

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Names are few, so that operations collide.
var (
	directories = []string{".", "a", "b", "a/c"}
	fileNames   = []string{"f0", "f1", "f2", "f3", "f4", "f5", "f6", "f7"}
)

func (w *Workload) file() string { return oneOf(w, directories...) + "/" + oneOf(w, fileNames...) }

func plain(text string, call func(*side) error) operation {
	return operation{text, func(s *side) ([]byte, error) { return nil, call(s) }}
}

func (w *Workload) stat() operation {
	t := w.target()
	return operation{fmt.Sprintf("stat %v", t), func(s *side) ([]byte, error) {
		return s.with(t, unix.O_PATH, func(fd int) ([]byte, error) {
			var stat unix.Stat_t
			err := unix.Fstat(fd, &stat)
			return fmt.Appendf(nil, "mode %o, size %d, links %d", stat.Mode, stat.Size, stat.Nlink), err
		})
	}}
}

func (w *Workload) list() operation {
	dir := oneOf(w, directories...)
	return operation{"list " + dir, func(s *side) ([]byte, error) {
		entries, err := os.ReadDir(s.path(dir))
		return fmt.Append(nil, entries), errors.Unwrap(err)
	}}
}

func (w *Workload) rename() operation {
	return rename(w.file(), w.file(), oneOf[uint](w, 0, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE))
}

func (w *Workload) renameDirectory() operation {
	return rename(oneOf(w, directories[1:]...), oneOf(w, "a", "b", "a/c", "b/c"), oneOf[uint](w, 0, unix.RENAME_EXCHANGE))
}

func rename(from, to string, flags uint) operation {
	return plain(fmt.Sprintf("rename %s %s flags=%d", from, to, flags), func(s *side) error {
		return unix.Renameat2(unix.AT_FDCWD, s.path(from), unix.AT_FDCWD, s.path(to), flags)
	})
}

func (w *Workload) link() operation {
	from, to := w.file(), w.file()
	return plain("link "+from+" "+to, func(s *side) error { return unix.Link(s.path(from), s.path(to)) })
}

func (w *Workload) symlink() operation {
	name := w.file()
	return plain("symlink "+name, func(s *side) error { return unix.Symlink("nowhere", s.path(name)) })
}

func (w *Workload) unlink() operation {
	name := w.file()
	return plain("unlink "+name, func(s *side) error { return unix.Unlink(s.path(name)) })
}

func (w *Workload) makeOrRemoveDirectory() operation {
	dir := oneOf(w, directories[1:]...)
	if w.rand.IntN(3) > 0 {
		return mkdir(dir)
	}
	return plain("rmdir "+dir, func(s *side) error { return unix.Rmdir(s.path(dir)) })
}

func mkdir(dir string) operation {
	return plain("mkdir "+dir, func(s *side) error { return unix.Mkdir(s.path(dir), 0o755) })
}

func (w *Workload) chmod() operation {
	t, mode := w.target(), 0o600|w.rand.Uint32N(0o200)
	return operation{fmt.Sprintf("chmod %v %o", t, mode), func(s *side) ([]byte, error) {
		return s.with(t, unix.O_RDONLY, func(fd int) ([]byte, error) { return nil, unix.Fchmod(fd, mode) })
	}}
}

func (w *Workload) touch() operation {
	name, when := w.file(), unix.NsecToTimespec(w.rand.Int64N(1e18))
	return operation{fmt.Sprintf("touch %s %v", name, when), func(s *side) ([]byte, error) {
		if err := unix.UtimesNanoAt(unix.AT_FDCWD, s.path(name), []unix.Timespec{when, when}, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return nil, err
		}
		var stat unix.Stat_t
		err := unix.Lstat(s.path(name), &stat)
		return fmt.Append(nil, stat.Mtim), err
	}}
}

func (w *Workload) setXattr() operation {
	name, key, value := w.file(), oneOf(w, "user.one", "user.two"), w.data(w.rand.IntN(100))
	if w.rand.IntN(3) == 0 {
		return plain("removexattr "+name+" "+key, func(s *side) error { return unix.Lremovexattr(s.path(name), key) })
	}
	flags := oneOf(w, 0, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE)
	return plain(fmt.Sprintf("setxattr %s %s flags=%d", name, key, flags), func(s *side) error {
		return unix.Lsetxattr(s.path(name), key, value, flags)
	})
}
