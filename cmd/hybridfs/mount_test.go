package main

import (
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
)

func TestBadInputGetsOneLineAndChangesNothing(t *testing.T) {
	s := newSite(t, "backing/sub", "mnt/sub", "crowded")
	s.write("file", "")
	s.write("crowded/photo", "")
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
	before := s.snapshot("")
	for _, c := range []struct {
		status      int
		args, cause string
	}{
		{2, "", "name a command"},
		{2, "dance", `unknown command "dance"`},
		{2, "help dance", `unknown command "dance"`},
		{2, "completion dance", "name a shell"},
		{2, "mount backing", "missing MOUNTPOINT"},
		{2, "mount --colour backing mnt", "unknown flag: --colour"},
		{2, "mount --cache-size=lots backing mnt", "write a size"},
		{2, "mount --cache-size=0 backing mnt", "too small"},
		{2, "mount --policy=best backing mnt", "lru, fifo"},
		{2, "mount --write-policy=back backing mnt", "through"},
		{2, "mount --write-policy=persist backing mnt", "needs --cache"},
		{2, "mount --revalidate=-1s backing mnt", "or never"},
		{2, "mount --metrics=port backing mnt", "HOST:PORT"},
		{2, "mount --ram-policy=lru backing mnt", "give --ram-size too"},
		{2, "mount --ram-size=1M --ram-policy=wlfc backing mnt", "no policy for RAM"},
		{2, "mount -o ro,colour backing mnt", `hybridfs: unknown option "colour"`},
		{1, "mount missing mnt", "backing directory missing: no such file"},
		{1, "mount bad\x1bname mnt", `bad\x1bname: no such file`},
		{1, "mount file mnt", "not a directory"},
		{1, "mount --exclusive missing mnt", "missing: no such file or directory; the mount cannot start without backing: there is no cache"},
		{1, "mount --exclusive missing missing/sub", "lies inside the backing directory"},
		{1, "mount --exclusive missing missing", "choose another mount point"},
		{1, "mount --exclusive --cache=missing/c missing mnt", "lies inside the backing directory"},
		{1, "mount --exclusive file mnt", "not a directory"},
		{1, "mount --exclusive backing missing", "mount point missing: no such file"},
		{1, "mount backing missing", "mount point missing: no such file"},
		{1, "mount backing file", "not a directory"},
		{1, "mount --cache-size=100k backing mnt", "too small"},
		{1, "mount --cache-size=15TiB backing mnt", "does not fit"},
		{1, "mount --cache=file backing mnt", "not a directory"},
		{1, "mount --cache=crowded backing mnt", "a directory of its own"},
		{1, "mount backing backing/sub", "lies inside the backing directory"},
		{1, "mount mnt/sub mnt", "lies inside the mount point"},
		{1, "mount --cache=backing/c backing mnt", "lies inside the backing directory"},
		{1, "mount --cache=mnt/c backing mnt", "lies inside the mount point"},
		{1, "mount --cache=. backing mnt", "lies inside the cache directory"},
		{1, "mount --record-trace=mnt/t backing mnt", "put it outside"},
		{1, "mount --record-trace=missing/t backing mnt", "no such file"},
		{1, "mount --metrics=" + taken.Addr().String() + " backing mnt", "address already in use"},
		{1, "umount mnt", "not a hybridfs mount"},
		{1, "stats mnt", "not in a hybridfs mount"},
		{1, "warm missing", "no such file"},
		{2, "warm --metadata", "missing PATH"},
		{2, "refresh", "missing PATH"},
		{1, "refresh mnt", "not in a hybridfs mount"},
		{1, "refresh mnt/missing/too", "mnt/missing/too: no such file"},
		{2, "check", "missing --cache"},
		{1, "check --cache=crowded", "holds no hybridfs cache"},
		{2, "recover --cache=c", "missing BACKING"},
		{2, "recover --cache=c --discard --to=x", "discard"},
		{1, "recover --cache=c missing", "--to DIR"},
		{1, "recover --cache=c backing", "no such file"},
	} {
		s.refused(c.status, c.cause, strings.Fields(c.args)...)
		require.Empty(t, s.mounts(), c.args)
		require.Equal(t, before, s.snapshot(""), c.args)
	}
}

func TestAnUnreadableBackingDirectoryIsRefused(t *testing.T) {
	s := newSite(t)
	require.NoError(t, os.Chmod(s.path("backing"), 0))
	cmd := s.command("mount", "--foreground", "backing", "mnt")
	if os.Geteuid() == 0 {
		fusetest.As(cmd, 4001, 4001)
	}
	o := s.begin(cmd)()
	assert.Equal(t, exitFailure, o.status)
	assert.Equal(t, "hybridfs: backing directory backing: permission denied\n", o.stderr)
}

func TestUmountReturnsWithBackingCompleteAndTheDaemonGone(t *testing.T) {
	s := newSite(t)
	s.run("mount", "--cache-size=16MiB", "--writeback-delay=1h", "backing", "mnt")
	s.write("mnt/f", "text")
	m := s.totals("mnt")
	assert.Equal(t, "flush", m.WritePolicy)
	assert.False(t, m.SafeToRemove)
	assert.Contains(t, s.run("stats", "mnt"), "not safe to remove")
	assert.Positive(t, min(m.Goroutines, m.HeapBytes, m.Descriptors))
	assert.Equal(t, s.path("xdg/hybridfs"), filepath.Dir(m.CacheDir))

	held, err := os.Open(s.path("mnt/f"))
	require.NoError(t, err)
	s.refused(exitFailure, "in use", "umount", "mnt")
	require.NoError(t, held.Close())
	s.run("umount", "mnt")
	assert.Equal(t, "text", s.read("backing/f"))
	assert.Contains(t, s.run("check", "--cache", m.CacheDir), "sound")
	log, err := os.ReadFile(m.CacheDir + "/hybridfs.log")
	require.NoError(t, err)
	assert.Contains(t, string(log), "everything is on backing")
}

func TestADirectoryMountsOverItself(t *testing.T) {
	const name = "a b,c\n"
	s := newSite(t, name)
	s.write(name+"/old", "old")
	for range 2 {
		s.run(mountArgs(name, name)...)
		assert.Equal(t, "old", s.read(name+"/old"))
		s.write(name+"/new", "new")
		s.signal(s.totals(name).PID, syscall.SIGKILL)()
	}
	s.run(mountArgs(name, name)...)
	s.write(name+"/new", "newer")
	s.refused(exitFailure, "is covered by", "mount", "--cache=other", name, "mnt")
	s.run("umount", name)
	assert.Empty(t, s.mounts())
	assert.Equal(t, "newer", s.read(name+"/new"))
}

func TestADeadMountPointIsCleared(t *testing.T) {
	s := newSite(t)
	s.mount()
	s.signal(s.totals("mnt").PID, syscall.SIGKILL)()
	s.refused(exitFailure, "daemon is gone", "stats", "mnt")
	s.mount()
	assert.Len(t, s.mounts(), 1)
	s.signal(s.totals("mnt").PID, syscall.SIGKILL)
	s.refused(0, "had died", "umount", "mnt/")
	assert.Empty(t, s.mounts())
}

func TestANewMountWaitsForTheOldDaemon(t *testing.T) {
	s := newSite(t)
	s.mount()
	old := s.totals("mnt").PID
	f, err := os.Create(s.path("mnt/f"))
	require.NoError(t, err)
	defer f.Close()
	s.run("umount", "--lazy", "mnt")
	mounted := s.begin(s.command(mountArgs("backing", "mnt")...))
	time.Sleep(1500 * time.Millisecond) // longer than it would wait for a daemon that is mounted
	assert.Empty(t, s.mounts())
	_, err = f.WriteString("late")
	require.NoError(t, err)
	require.NoError(t, f.Close())
	require.Equal(t, outcome{}, mounted())
	assert.NotEqual(t, old, s.totals("mnt").PID)
	assert.Equal(t, "late", s.read("backing/f"))

	s.write("mnt/g", "more")
	s.signal(s.totals("mnt").PID, syscall.SIGTERM)
	s.await("the unmount", func() bool { return len(s.mounts()) == 0 })
	s.mount()
	assert.Equal(t, "more", s.read("backing/g"))
}

func TestNeitherACacheNorADirectoryIsShared(t *testing.T) {
	s := newSite(t, "backing/sub", "other", "mnt2")
	s.mount()
	s.refused(exitFailure, "already mounted", "mount", "--cache=c2", "other", "mnt")
	s.refused(exitFailure, "in use by another hybridfs", "mount", "--cache=cache", "other", "mnt2")
	s.refused(exitFailure, "already mounted at "+s.path("mnt"), "mount", "--cache=c2", "backing", "mnt2")
	s.refused(exitFailure, "overlaps", "mount", "--cache=c2", "backing/sub", "mnt2")
	assert.NoDirExists(t, s.path("c2"))
	s.run("umount", "mnt")

	s.write("old-trace", "text")
	before := s.snapshot("")
	for _, trace := range []string{"old-trace", "new-trace"} {
		s.refused(exitFailure, s.path("backing"), "mount", "--cache=cache", "--record-trace="+trace, "other", "mnt2")
	}
	assert.True(t, maps.Equal(before, s.snapshot("")), "the refused mount changed something")
}

func TestOfSimultaneousMountsExactlyOneSucceeds(t *testing.T) {
	points := []string{"m1", "m2", "m3"}
	s := newSite(t, points...)
	var waits []func() outcome
	for _, point := range points {
		waits = append(waits, s.begin(s.command(mountArgs("--cache=cache-"+point, "backing", point)...)))
	}
	var refusals string
	for _, wait := range waits {
		refusals += wait().stderr
	}
	assert.Len(t, s.mounts(), 1)
	assert.Equal(t, 2, strings.Count(refusals, "in use by another hybridfs"), refusals)
}

func TestUmountOfOneBindMountLeavesTheOther(t *testing.T) {
	fusetest.NeedRoot(t)
	s := newSite(t, "bound")
	s.mount()
	require.NoError(t, syscall.Mount(s.path("mnt"), s.path("bound"), "", syscall.MS_BIND, ""))
	s.write("mnt/f", "text")
	s.refused(0, "still mounted at "+s.path("bound"), "umount", "mnt")
	assert.Equal(t, "text", s.read("backing/f"))
	s.write("bound/g", "more")
	s.run("umount", "bound")
	assert.Equal(t, "more", s.read("backing/g"))
}

func TestOnlyTheOwnerSteersOrReadsTheCache(t *testing.T) {
	fusetest.NeedRoot(t)
	s := newSite(t)
	s.mount("--allow-other")
	s.write("mnt/public", "text")
	s.write("mnt/private", "text")
	require.NoError(t, os.Chmod(s.path("mnt/private"), 0o600))
	asStranger := func(args string) outcome {
		return s.begin(fusetest.As(s.command(strings.Fields(args)...), 4001, 4001))()
	}
	for _, args := range []string{
		"flush mnt", "evict mnt/public", "pin mnt/public", "top mnt", "profile heap mnt", "umount mnt",
		"stats mnt/private", "check --cache=cache",
	} {
		o := asStranger(args)
		assert.Equal(t, exitFailure, o.status, args)
		assert.Contains(t, o.stderr, "permission denied", args)
	}
	assert.Zero(t, asStranger("stats mnt/public").status)
	assert.Zero(t, asStranger("stats mnt").status)
	assert.EqualValues(t, 8192, s.totals("mnt").DirtyBytes)
}

func TestMountHelperTakesFstabOptions(t *testing.T) {
	s := newSite(t)
	helper := func(name string, args ...string) {
		cmd := s.command(args...)
		cmd.Args[0] = name
		require.Equal(t, outcome{}, s.begin(cmd)())
	}
	helper("/sbin/mount.fuse.hybridfs", "backing", "mnt", "-n", "-o",
		"ro,noatime,nofail,_netdev,x-systemd.requires=a.mount,cache=cache,cache_size=16MiB,policy=lru,exclusive", "-t", "fuse.hybridfs")
	assert.True(t, s.totals("mnt").Exclusive)
	assert.Equal(t, "lru", s.totals("mnt").Policy)
	assert.ErrorIs(t, os.WriteFile(s.path("mnt/f"), nil, 0o644), syscall.EROFS)
	entry, err := mounttab.At(s.path("mnt"))
	require.NoError(t, err)
	assert.Equal(t, s.path("backing"), entry.Backing, "mount -a goes by the source")
	helper("/sbin/umount.fuse.hybridfs", "mnt", "-n")
	assert.Empty(t, s.mounts())
}

func TestSystemdHearsOfReadinessAndPrometheusOfTheFigures(t *testing.T) {
	s := newSite(t)
	notices, err := net.ListenPacket("unixgram", s.path("notify"))
	require.NoError(t, err)
	defer notices.Close()
	require.NoError(t, notices.SetDeadline(time.Now().Add(fusetest.Patience)))
	hear := func() string {
		buf := make([]byte, 256)
		n, _, err := notices.ReadFrom(buf)
		require.NoError(t, err)
		return string(buf[:n])
	}
	log, err := os.Create(s.path("log"))
	require.NoError(t, err)
	defer log.Close()
	cmd := s.command(mountArgs("--foreground", "--metrics=0", "backing", "mnt")...)
	cmd.Env, cmd.Stderr = append(cmd.Env, "NOTIFY_SOCKET="+s.path("notify")), log
	daemon := fusetest.Start(t, cmd)
	require.Equal(t, "READY=1", hear())
	require.Len(t, s.mounts(), 1)
	s.write("mnt/f", "text")

	url := regexp.MustCompile(`http://127\.0\.0\.1:\d+/metrics`).FindString(s.read("log"))
	response, err := (&http.Client{Transport: &http.Transport{}, Timeout: fusetest.Patience}).Get(url)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	problems, err := promlint.New(strings.NewReader(string(body))).Lint()
	require.NoError(t, err)
	assert.Empty(t, problems)
	for _, line := range []string{"hybridfs_dirty_bytes 4096", `hybridfs_write_duration_seconds_bucket{le="+Inf"} 1`} {
		assert.Contains(t, string(body), "\n"+line+"\n")
	}
	for name := range strings.FieldsSeq(metricNames) {
		assert.Contains(t, string(body), "\n# TYPE hybridfs_"+name+" ")
	}

	daemon.Signal(syscall.SIGTERM)
	assert.Contains(t, hear(), "STOPPING=1")
	assert.Zero(t, daemon.Wait())
	assert.Equal(t, "text", s.read("backing/f"))
}
