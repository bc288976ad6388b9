package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/pprof"
	"time"

	"github.com/hybridfs/hybridfs/internal/base/escape"
	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/volume"
)

const (
	progressInterval = 100 * time.Millisecond
	busiestFiles     = 50
)

var errUnmounted = errors.New("the mount is gone")

type sender = func(control.Reply)

func (d *Daemon) handle(ctx context.Context, req control.Request, send sender) (control.Reply, error) {
	switch req.Op {
	case control.Status:
		return d.status(), nil
	case control.Await:
		return control.Reply{}, d.await(ctx, send)
	case control.Stop:
		d.stop()
		return control.Reply{}, nil
	case control.CPUProfile, control.HeapProfile, control.GoroutineProfile:
		data, err := profile(ctx, req)
		return control.Reply{Data: data}, err
	}
	var reply control.Reply
	err := d.withVolume(ctx, func(ctx context.Context) error {
		switch req.Op {
		case control.Watch:
			return d.watch(ctx, req.Duration, send)
		case control.Conflicts:
			reply = d.conflicts()
			return nil
		case control.AcceptBacking:
			return d.acceptBacking(string(req.Path))
		}
		return d.steer(ctx, req, send)
	})
	return reply, err
}

// withVolume runs use while the volume is open, and ends its context when the volume is to close.
func (d *Daemon) withVolume(ctx context.Context, use func(context.Context) error) error {
	select {
	case <-d.ready:
	case <-ctx.Done():
		return errUnmounted
	}
	d.users.RLock()
	defer d.users.RUnlock()
	if d.serving.Err() != nil {
		return errUnmounted
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.serving, cancel)()
	err := use(ctx)
	if errors.Is(err, context.Canceled) {
		return errUnmounted
	}
	return err
}

func (d *Daemon) status() control.Reply {
	reply := control.Reply{Left: d.left.Load()}
	select {
	case <-d.ready:
		reply.Mounted = d.stopping.Err() == nil && d.mount.Attached()
	default:
	}
	return reply
}

func (d *Daemon) await(ctx context.Context, send sender) error {
	for tick := time.Tick(progressInterval); ; {
		reply := control.Reply{Left: d.left.Load()}
		if !d.cfg.Dedicated {
			reply = reply.Staying()
		}
		send(reply)
		select {
		case <-tick:
			continue
		case <-d.finished:
		case <-ctx.Done():
		}
		// Finishing also ends the context.
		select {
		case <-d.finished:
			return d.outcome
		default:
			return ctx.Err()
		}
	}
}

func (d *Daemon) watch(ctx context.Context, interval time.Duration, send sender) error {
	files := d.mount.Watch()
	defer files.Close()
	for tick := time.Tick(interval); ; {
		busiest := files.Busiest(busiestFiles)
		for i := range busiest {
			busiest[i].Path = escape.UTF8(busiest[i].Path)
		}
		send(control.Reply{Stats: new(d.totals(d.mount.Traffic())), Busiest: busiest})
		select {
		case <-tick:
		case <-ctx.Done():
			return nil
		}
	}
}

// steer acts on a file or a tree, which the client holds open.
func (d *Daemon) steer(ctx context.Context, req control.Request, send sender) error {
	n := d.vol.Node(volume.NodeID(req.Node))
	if n == nil {
		return errors.New("the file is no longer known to the mount")
	}
	switch req.Op {
	case control.Warm:
		return d.warm(ctx, n, send)
	case control.WarmNames:
		return d.vol.WarmNames(ctx, n, func(entries int64) { send(control.Reply{Done: entries}) })
	case control.Refresh:
		return d.mount.Refresh(ctx, n)
	case control.Pin:
		return d.vol.Pin(ctx, n)
	case control.Unpin:
		return d.vol.Unpin(ctx, n)
	case control.Evict:
		if err := d.pull(ctx, n); err != nil {
			return err
		}
		return d.vol.Evict(ctx, n)
	case control.Flush:
		if err := d.pull(ctx, n); err != nil {
			return err
		}
		return d.vol.Flush(ctx, n, func(left int64) { send(control.Reply{Left: left}) })
	}
	return fmt.Errorf("the daemon has no handler for the request %q", req.Op)
}

// pull fetches what programs have written to files that they still hold open.
func (d *Daemon) pull(ctx context.Context, n *volume.Node) error {
	if n == d.vol.Root() {
		d.mount.Pull(d.vol.Nodes()...)
		return nil
	}
	return d.vol.Walk(ctx, n, func(file *volume.Node, _ string, _ volume.Attr) error {
		d.mount.Pull(file.ID())
		return nil
	})
}

func (d *Daemon) warm(ctx context.Context, n *volume.Node, send sender) error {
	var total int64
	err := d.vol.Walk(ctx, n, func(_ *volume.Node, _ string, attr volume.Attr) error {
		total += attr.Size
		return nil
	})
	if err != nil {
		return err
	}
	return d.vol.Warm(ctx, n, func(done int64) { send(control.Reply{Done: done, Left: max(total-done, 0)}) })
}

func profile(ctx context.Context, req control.Request) ([]byte, error) {
	var out bytes.Buffer
	var err error
	switch req.Op {
	case control.HeapProfile:
		runtime.GC() // the profile is as of the last collection
		err = pprof.WriteHeapProfile(&out)
	case control.GoroutineProfile:
		err = pprof.Lookup("goroutine").WriteTo(&out, 0)
	default:
		if err := pprof.StartCPUProfile(&out); err != nil {
			return nil, err
		}
		select {
		case <-time.After(req.Duration):
		case <-ctx.Done():
		}
		pprof.StopCPUProfile()
	}
	return out.Bytes(), err
}
