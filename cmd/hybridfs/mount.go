package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hybridfs/hybridfs"
	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/daemon"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/policy"
)

// mountSettings is what the flags of mount say.
type mountSettings struct {
	hybridfs.Config
	backing, mountPoint string
	foreground          bool
}

const defaultPolicy = "auto"

func newMountCommand() *cobra.Command {
	var s mountSettings
	cmd := &cobra.Command{
		Use:   "mount [flags] BACKING MOUNTPOINT",
		Short: "Mount a directory through the cache",
		Long: `Mount BACKING at MOUNTPOINT, which may be BACKING itself, and return once the
mount works. The daemon then logs to hybridfs.log in the cache directory.

Whatever a crash left in the cache is recovered first. If an earlier daemon is
still writing back to BACKING, mount waits for it.

--exclusive is your word that BACKING changes only through this mount, also
between mounts. What is cached is then served with no call on BACKING, so its
disk can sleep. After a change that was made there regardless, run refresh.
Any --revalidate but 0 then means never, and 0 only turns the kernel's caching
off. If BACKING is absent, is an empty mount point or does not answer within two
seconds, a cache that an exclusive mount left is mounted without it, and BACKING
is attached when it returns. That needs a MOUNTPOINT other than BACKING.`,
		Example: `  hybridfs mount /mnt/hdd/photos ~/photos
  hybridfs mount --cache /ssd/cache --cache-size 200GiB /srv/data /srv/data`,
		Args: operands("BACKING", "MOUNTPOINT"),
		RunE: func(cmd *cobra.Command, args []string) error {
			s.backing, s.mountPoint = args[0], args[1]
			if err := s.complete(cmd.Flags()); err != nil {
				return err
			}
			if s.foreground {
				return serve(s, cmd.ErrOrStderr(), foreground{})
			}
			if parent, ok := inheritedParent(); ok {
				s.LogToFile = true
				return serve(s, cmd.ErrOrStderr(), parent)
			}
			return daemonize()
		},
	}
	s.define(cmd)
	return cmd
}

func (s *mountSettings) define(cmd *cobra.Command) {
	f := cmd.Flags()
	f.SortFlags = false
	parsedFlag(f, &s.CacheDir, parsePath, "cache", "DIR", "",
		"directory on the SSD (default: one for each BACKING, in ~/.cache/hybridfs)")
	parsedFlag(f, &s.CacheSize, parseCacheSize, "cache-size", "SIZE", "",
		fmt.Sprintf("such as 10G or 1.5TiB (default: the existing cache's, else %d%% of the free space)", cachedir.DefaultPercent))
	parsedFlag(f, &s.Policy, policy.Parse, "policy", "NAME", defaultPolicy,
		"what the SSD keeps, as NAME[:key=value,...]: "+strings.Join(policy.Names(), ", "))
	parsedFlag(f, &s.WritePolicy, blockcache.ParseWritePolicy, "write-policy", "NAME", "flush",
		"where writes go and what fsync waits for: around, through, flush, persist, unsafe")
	parsedFlag(f, &s.WritebackDelay, parseDelay, "writeback-delay", "TIME", "5s",
		"how long dirty data rests before it is written back, space permitting")
	parsedFlag(f, &s.FlushOrder, blockcache.ParseFlushOrder, "flush-order", "NAME", "ascending",
		"order of write-back: ascending, lru")
	parsedFlag(f, &s.Revalidate, parseRevalidate, "revalidate", "TIME", "5s",
		"how soon a fresh open sees a change made directly in BACKING; 0 for always, or never")
	f.BoolVar(&s.Exclusive, "exclusive", false,
		"BACKING changes only through this mount: trust what is cached, and start without BACKING if it is away")
	parsedFlag(f, &s.RAMSize, parseSize, "ram-size", "SIZE", "", "size of a tier in RAM above the SSD (default: none)")
	parsedFlag(f, &s.RAMPolicy, blockcache.ParseRAMPolicy, "ram-policy", "NAME", "sac", "what the RAM tier keeps")
	parsedFlag(f, &s.WearBudget, parseWearBudget, "wear-budget", "N", "",
		"limit admissions to N times the cache's size a day")
	parsedFlag(f, &s.FlashModel, flashdev.ParseModel, "flash-model", "NAME", "ssd",
		"the SSD that the statistics assume, as ssd[:key=value,...] with channels, striping, stripe, read, program, erase")
	f.BoolVar(&s.SimulateLatency, "simulate-latency", false, "also wait out the modelled SSD's latency")
	f.BoolVar(&s.SimulateHDD, "simulate-hdd", false, "add a hard disk's seek and transfer time to BACKING")
	parsedFlag(f, &s.TracePath, parsePath, "record-trace", "FILE", "", "write the block trace that sim reads")
	parsedFlag(f, &s.MetricsAddress, daemon.ParseMetricsAddress, "metrics", "ADDR", "",
		"serve Prometheus metrics at ADDR/metrics; a bare port means loopback")
	f.BoolVar(&s.AllowOther, "allow-other", false, "let other users in, as far as file permissions do")
	f.BoolVar(&s.Flags.ReadOnly, "read-only", false, "refuse all changes")
	f.BoolVarP(&s.foreground, "foreground", "f", false, "stay in the foreground and log to standard error")
	f.VarP(&optionList{flags: f, kernel: &s.Flags}, "options", "o",
		"comma-separated options, as in fstab: any flag above without its dashes, and ro, noatime, noexec, suid, dev, sync")
}

// complete refuses flags that do not go together.
func (s *mountSettings) complete(flags *pflag.FlagSet) error {
	if s.RAMSize == 0 {
		if flags.Changed("ram-policy") {
			return usageErrorf("--ram-policy needs a RAM tier: give --ram-size too")
		}
		s.RAMPolicy = policy.Spec{}
	}
	if s.WritePolicy == blockcache.Persist && s.CacheDir == "" {
		return usageErrorf("--write-policy persist needs --cache DIR: it keeps the only copy of new data there, and cleaners empty the default directory")
	}
	return nil
}

// supervisor is whoever waits for the mount.
type supervisor interface {
	ready()
	draining(leftBytes int64)
}

// foreground tells systemd, if that started us.
type foreground struct{}

func (foreground) ready() { _, _ = systemd.SdNotify(false, systemd.SdNotifyReady) }

func (foreground) draining(left int64) {
	_, _ = systemd.SdNotify(false, systemd.SdNotifyStopping+"\nSTATUS="+size(left)+" left to write back")
}

// stopSignals do not end the process: only SIGKILL cuts a drain short.
var stopSignals = []os.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP}

func serve(s mountSettings, stderr io.Writer, to supervisor) error {
	ctx, cancel := signal.NotifyContext(context.Background(), stopSignals...)
	defer cancel()
	signal.Ignore(syscall.SIGPIPE) // the reader of the log may go first

	bar := newProgress(stderr)
	level := slog.LevelInfo
	if s.LogToFile {
		level = slog.LevelWarn
	}
	s.Logger, s.Waiting, s.Dedicated = newLogger(bar, level), waitNotice(bar), true
	announced := make(chan struct{})
	var limit throttle
	s.Draining = func(left int64) {
		<-announced // systemd must not hear of the stop before the start
		if limit.due(time.Second) {
			to.draining(left)
		}
	}
	server, err := hybridfs.Mount(ctx, s.backing, s.mountPoint, s.Config)
	bar.clear()
	if err != nil {
		return err
	}
	_ = os.Chdir("/") // so as to keep no other file system busy
	to.ready()
	close(announced)
	context.AfterFunc(ctx, func() { _ = server.Unmount(context.Background()) }) // Wait has the outcome too
	return server.Wait()
}

func newLogger(w io.Writer, level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: level}))
}

func waitNotice(p *progress) func(pid int, left int64) {
	return func(pid int, left int64) { p.remaining(fmt.Sprintf("Waiting for process %d", pid), left) }
}
