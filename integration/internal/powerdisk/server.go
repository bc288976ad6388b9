package powerdisk

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

const (
	diskSize = 512 << 20
	// flushTime makes it likely that a cut falls inside a flush.
	flushTime = time.Millisecond
)

// disk is a medium as a file.
type disk struct {
	fs.Inode
	power  *sync.Mutex // guards every medium, and is held from a cut to the thaw
	medium *medium
}

var _ interface {
	fs.NodeGetattrer
	fs.NodeOpener
	fs.NodeReader
	fs.NodeWriter
	fs.NodeFsyncer
} = (*disk)(nil)

func (d *disk) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	out.Mode, out.Size = 0o600, diskSize
	return fs.OK
}

func (d *disk) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, fuse.FOPEN_DIRECT_IO, fs.OK
}

func (d *disk) Read(_ context.Context, _ fs.FileHandle, p []byte, off int64) (fuse.ReadResult, syscall.Errno) {
	d.power.Lock()
	defer d.power.Unlock()
	p = p[:max(0, min(int64(len(p)), diskSize-off))]
	d.medium.read(p, off)
	return fuse.ReadResultData(p), fs.OK
}

func (d *disk) Write(_ context.Context, _ fs.FileHandle, p []byte, off int64) (uint32, syscall.Errno) {
	d.power.Lock()
	defer d.power.Unlock()
	d.medium.write(p, off)
	return uint32(len(p)), fs.OK
}

func (d *disk) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno {
	time.Sleep(flushTime)
	d.power.Lock()
	defer d.power.Unlock()
	d.medium.flush()
	return fs.OK
}

// Serve is the helper process. Its arguments are a mount point, a seed and the disks' names.
func Serve(args []string) error {
	point, names := args[0], args[2:]
	seed, err := strconv.ParseUint(args[1], 10, 64)
	if err != nil {
		return err
	}
	random := rand.New(rand.NewPCG(seed, 0))

	var power sync.Mutex
	var media []*medium
	root := &fs.Inode{}
	options := &fs.Options{OnAdd: func(ctx context.Context) {
		for _, name := range names {
			d := &disk{power: &power, medium: newMedium()}
			media = append(media, d.medium)
			root.AddChild(name, root.NewPersistentInode(ctx, d, fs.StableAttr{}), false)
		}
	}}
	options.Name, options.DirectMountStrict, options.MaxWrite = Role, true, 1<<20
	options.DisableSplice = true
	if _, err := fs.Mount(point, root, options); err != nil {
		return err
	}
	defer func() { _ = unix.Unmount(point, unix.MNT_DETACH) }()

	frozen := false
	return harness.Serve(func(words []string) (string, error) {
		if !frozen {
			power.Lock()
		}
		switch words[0] {
		case "cut":
			for _, m := range media {
				m.cut(random)
			}
		case "restore":
			for _, m := range media {
				m.restore()
			}
		case "thaw":
		default:
			return "", fmt.Errorf("unknown command %q", words[0])
		}
		if frozen = words[0] == "cut"; !frozen {
			power.Unlock()
		}
		return "done", nil
	})
}
