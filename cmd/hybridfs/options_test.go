package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs"
	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/fs"
)

func parseMountFlags(args ...string) (*mountSettings, error) {
	var s mountSettings
	cmd := new(cobra.Command)
	s.define(cmd)
	return &s, cmd.Flags().Parse(args)
}

func TestEveryMountFlagIsAnOption(t *testing.T) {
	values := map[string]string{
		"DIR": "/a b", "FILE": "/t", "SIZE": "1.5t", "TIME": "7s", "N": "0.5", "ADDR": "9100", "bool": "true",
		"policy": "arc", "ram-policy": "lru", "write-policy": "around", "flush-order": "lru", "flash-model": "ssd:channels=2",
	}
	defaults, err := parseMountFlags()
	require.NoError(t, err)
	newMountCommand().Flags().VisitAll(func(flag *pflag.Flag) {
		if flag.Name == "options" {
			return
		}
		setting := flag.Name + "=" + values[flag.Name] + values[flag.Value.Type()]
		asFlag, err := parseMountFlags("--" + setting)
		require.NoError(t, err)
		asOption, err := parseMountFlags("-o", setting)
		require.NoError(t, err)
		assert.Equal(t, fingerprint(asFlag), fingerprint(asOption), setting)
		assert.NotEqual(t, fingerprint(defaults), fingerprint(asOption), "%s has no effect", setting)
	})
}

func fingerprint(s *mountSettings) string { return fmt.Sprintf("%+v", *s) }

func TestOptionLists(t *testing.T) {
	s, err := parseMountFlags("--read-only", "-o",
		`defaults,rw,suid,noexec,,allow_other,cache="/a,b",x-systemd.automount,flash-model=ssd:channels=2\,stripe=4`,
		"-o", "revalidate=never,user=me")
	require.NoError(t, err)
	assert.Equal(t, fs.Flags{SetUID: true, NoExec: true}, s.Flags)
	assert.True(t, s.AllowOther)
	assert.Equal(t, "/a,b", s.CacheDir)
	assert.Contains(t, s.FlashModel.String(), "stripe=4")
	assert.Equal(t, hybridfs.Never, s.Revalidate)

	for list, cause := range map[string]string{
		"cache": "needs a value", `cache="a`: "not closed", "options=ro": "unknown option", "ro=1": "unknown option",
		"remount": "in place", "cache-size=big": "write a size",
	} {
		_, err := parseMountFlags("-o", list)
		assert.ErrorContains(t, err, cause, list)
	}
}

func TestATimeOfZeroIsNotTheDefault(t *testing.T) {
	s, err := parseMountFlags("--writeback-delay=0", "--revalidate=0s")
	require.NoError(t, err)
	assert.Equal(t, hybridfs.Immediately, s.WritebackDelay)
	assert.Equal(t, hybridfs.Immediately, s.Revalidate)
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{"10G": 10e9, "10GB": 10e9, "10 GiB": 10 << 30, "1.5t": 1.5e12, "4096": 4096} {
		got, err := parseSize(text)
		require.NoError(t, err)
		assert.Equal(t, want, got, text)
	}
	for _, text := range []string{"", "G", "-1G", "1,5G", "10EiB", "10 apples"} {
		_, err := parseSize(text)
		assert.Error(t, err, text)
	}
}

func TestCallsFromMount(t *testing.T) {
	for argv, want := range map[string]string{
		"/sbin/mount.hybridfs /b /m -s -n -o ro -t hybridfs": "mount /b /m -o ro",
		"mount.fuse.hybridfs /b /m -f":                       "mount /b /m --fake",
		"umount.fuse.hybridfs /m -n -l":                      "umount /m -l",
		"hybridfs /b /m -o rw,dev,suid":                      "mount /b /m -o rw",
		"hybridfs /b /m -o rw,suid,dev,suid":                 "mount /b /m -o rw,suid",
		"hybridfs /b /m -o rw,dev,suid,dev,suid":             "mount /b /m -o rw,dev,suid",
		"hybridfs /b /m -o rw,nosuid,dev":                    "mount /b /m -o rw,nosuid",
		"hybridfs /b /m -o rw,nodev,suid":                    "mount /b /m -o rw,nodev",
		"hybridfs /b /m -o nosuid,nodev":                     "mount /b /m -o nosuid,nodev",
		"hybridfs /b /m -o rw,suid":                          "mount /b /m -o rw,suid",
		"mount.fuse.hybridfs /b /m -o rw,dev,suid":           "mount /b /m -o rw,dev,suid",
		"umount.fuse.hybridfs /m -l -f":                      "umount /m -l",
		"umount.fuse.hybridfs /m -f":                         "umount /m -f",
		"hybridfs stats /m":                                  "stats /m",
	} {
		assert.Equal(t, want, strings.Join(helperArgs(strings.Fields(argv)), " "))
	}
}

func FuzzOptions(f *testing.F) {
	f.Add(`ro,cache="/a,b",cache-size=1.5t,revalidate=never,wear-budget=1e3,metrics=[::1]:9`)
	f.Add(`policy=s3fifo,flash-model=ssd:channels=2\,read=1us,writeback_delay=1h,x-a=b,ram-size=1k`)
	f.Fuzz(func(t *testing.T, list string) {
		if options, err := splitOptions(list); err == nil {
			var escaped []string
			for _, option := range options {
				escaped = append(escaped, strings.NewReplacer(`\`, `\\`, `"`, `\"`, `,`, `\,`).Replace(option))
			}
			again, err := splitOptions(strings.Join(escaped, ","))
			require.NoError(t, err)
			require.Equal(t, options, again)
		}
		if s, err := parseMountFlags("-o", list); err == nil {
			require.GreaterOrEqual(t, min(s.CacheSize, s.RAMSize), int64(0))
			// The range of the RAM tier is the engine's to judge.
			engine := blockcache.Config{WritePolicy: s.WritePolicy, FlushOrder: s.FlushOrder, WearBudget: s.WearBudget, RAMPolicy: s.RAMPolicy}
			require.NoError(t, engine.Validate())
			require.True(t, s.WritebackDelay > 0 || s.WritebackDelay == hybridfs.Immediately)
			require.True(t, s.Revalidate > 0 || s.Revalidate == hybridfs.Immediately || s.Revalidate == hybridfs.Never)
		}
	})
}
