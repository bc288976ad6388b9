package main

import (
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/sim"
	"github.com/hybridfs/hybridfs/internal/sim/offline"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

// What is tried where no flag says. The default policy comes on top.
const (
	simPolicies    = "lru,arc,larc,s3fifo"
	simSizes       = "1%,10%"
	reportPolicies = simPolicies + ",c"
	reportSizes    = "1%,2%,5%,10%,20%,35%,50%,75%,100%"
)

type simSettings struct {
	sim.Options
	policies   []sim.Policy
	sizes      []sim.Size
	format     trace.Format
	columns    []string
	json, csv  bool
	reportPath string
	endurance  int64
}

func (s *simSettings) define(cmd *cobra.Command) {
	f := cmd.Flags()
	f.SortFlags = false
	parsedFlag(f, &s.policies, sim.ParsePolicies, "policy", "LIST", "",
		"policies to compare, each as NAME[:key=value]: any of mount's, blike, the offline ones ("+strings.Join(offline.Names(), ", ")+
			"), or online, offline or all (default "+defaultPolicy+","+simPolicies+")")
	parsedFlag(f, &s.sizes, parseSimSizes, "cache-size", "LIST", "",
		"capacities, in bytes or as a share of the trace's distinct blocks; spare space comes on top (default "+simSizes+", and more for a report)")
	parsedFlag(f, &s.format, trace.ParseFormat, "format", "NAME", "auto", "the trace's format: "+trace.FormatNames())
	parsedFlag(f, &s.columns, trace.ParseColumns, "columns", "LIST", "",
		"the names of the trace's columns, in place of a header, such as time_ms,device,offset_bytes,size_bytes,is_read")
	f.BoolVar(&s.json, "json", false, "print JSON")
	f.BoolVar(&s.csv, "csv", false, "print CSV")
	cmd.MarkFlagsMutuallyExclusive("json", "csv")
	parsedFlag(f, &s.reportPath, parsePath, "report", "FILE", "", "also write an HTML page with advice and charts")
	parsedFlag(f, &s.endurance, parseEndurance, "endurance", "SIZE", "600TB", "how much the SSD is rated to have written (TBW), for the report")

	e := &s.Engine
	parsedFlag(f, &e.WritePolicy, blockcache.ParseWritePolicy, "write-policy", "NAME", "through", "as for mount")
	parsedFlag(f, &e.WritebackDelay, parseDuration, "writeback-delay", "TIME", "5s", "as for mount")
	parsedFlag(f, &e.FlushOrder, blockcache.ParseFlushOrder, "flush-order", "NAME", "ascending", "as for mount")
	parsedFlag(f, &e.WearBudget, parseWearBudget, "wear-budget", "N", "", "as for mount")
	parsedFlag(f, &e.Model, flashdev.ParseModel, "flash-model", "NAME", "ssd", "as for mount")
	parsedFlag(f, &e.RAMSize, parseRAMSize, "ram-size", "SIZE", "", "as for mount; blike and the offline policies have no RAM tier")
	parsedFlag(f, &e.RAMPolicy, blockcache.ParseRAMPolicy, "ram-policy", "NAME", "sac", "as for mount")
	parsedFlag(f, &s.QueueDepth, parseQueueDepth, "queue-depth", "N", "1", "requests that may be under way at once")
	parsedFlag(f, &s.ContainerBlocks, parseContainerSize, "container-size", "SIZE", "", "the erase block (default 2MiB, less for a small cache)")
	parsedFlag(f, &s.Spare, parseSpare, "spare", "SHARE", "", "space beyond the capacity, for reclaim (default 7%)")
	parsedFlag(f, &s.Warmup, parseWarmup, "warmup", "SHARE", "", "leave this share of the requests, such as 10%, out of the counts")
	parsedFlag(f, &s.Alpha, parseAlpha, "alpha", "N", "0.5", "the weight of hits against erasures in WFUE")
	parsedFlag(f, &s.Jobs, parseJobs, "jobs", "N", "", "runs at once (default: the number of CPUs)")
}

// complete fills in what no flag gave, from the mount that recorded the trace if there is one.
func (s *simSettings) complete(flags *pflag.FlagSet, summary trace.Summary) (err error) {
	mount := summary.Mount
	// In a comparison, no run should bear the recorded mount's lag alone.
	s.Ideal = s.reportPath != "" || len(s.policies) > 1 || len(s.sizes) > 1
	policies, sizes := defaultPolicy+","+simPolicies, simSizes
	switch {
	case s.reportPath != "":
		policies, sizes = defaultPolicy+","+reportPolicies, reportSizes
	case mount != nil:
		policies = mount.Config.Policy.String()
		if s.sizes == nil {
			s.sizes = []sim.Size{{}}
		}
	}
	if mount != nil {
		recorded, e := mount.Config, &s.Engine
		inherit(flags, "write-policy", &e.WritePolicy, recorded.WritePolicy)
		inherit(flags, "writeback-delay", &e.WritebackDelay, recorded.WritebackDelay)
		inherit(flags, "flush-order", &e.FlushOrder, recorded.FlushOrder)
		inherit(flags, "wear-budget", &e.WearBudget, recorded.WearBudget)
		inherit(flags, "flash-model", &e.Model, recorded.Model)
		inherit(flags, "ram-size", &e.RAMSize, recorded.RAMSize)
		inherit(flags, "ram-policy", &e.RAMPolicy, recorded.RAMPolicy)
	}
	if s.Engine.RAMSize == 0 && flags.Changed("ram-policy") {
		return usageErrorf("--ram-policy needs a RAM tier: give --ram-size too")
	}
	if s.policies == nil {
		s.policies, err = sim.ParsePolicies(policies)
	}
	if s.sizes == nil && err == nil {
		if summary.UniqueBlocks < 100 {
			sizes = "100%" // 1% would hold no block
		}
		s.sizes, err = parseSimSizes(sizes)
	}
	return err
}

func inherit[T any](flags *pflag.FlagSet, name string, setting *T, recorded T) {
	if !flags.Changed(name) {
		*setting = recorded
	}
}

// mountFlags gives the settings that change a mount's hits or wear and differ from its defaults.
func (s *simSettings) mountFlags(flags *pflag.FlagSet) (words []string) {
	if delay := s.Engine.WritebackDelay.String(); delay != flags.Lookup("writeback-delay").DefValue {
		words = append(words, "--writeback-delay "+delay)
	}
	if s.Engine.FlushOrder != blockcache.Ascending {
		words = append(words, "--flush-order "+s.Engine.FlushOrder.String())
	}
	if s.Engine.WearBudget > 0 {
		words = append(words, fmt.Sprint("--wear-budget ", s.Engine.WearBudget))
	}
	return words
}

func parseSimSizes(list string) ([]sim.Size, error) { return sim.ParseSizes(list, parseSize) }

func parseEndurance(text string) (int64, error) {
	n, err := parseSize(text)
	if err != nil || n < 1e9 {
		return 0, errors.New("write the drive's rating with its unit, such as 600TB")
	}
	return n, nil
}

func parseContainerSize(text string) (blocks int, err error) {
	n, err := parseSize(text)
	if err != nil || n%trace.BlockSize != 0 || n < 64<<10 || n > 16<<20 {
		return 0, errors.New("write a multiple of 4KiB from 64KiB to 16MiB")
	}
	return int(n / trace.BlockSize), nil
}

func parseSpare(text string) (float64, error) {
	share, err := sim.ParseShare(text)
	if err != nil || share.Sign() == 0 || share.Cmp(big.NewRat(1, 1)) > 0 {
		return 0, errors.New("write a share above 0% and up to 100%")
	}
	spare, _ := share.Float64()
	return spare, nil
}

func parseWarmup(text string) (*big.Rat, error) {
	share, err := sim.ParseShare(text)
	if err != nil || share.Cmp(big.NewRat(1, 1)) >= 0 {
		return nil, errors.New("write a share below 100%, such as 10%")
	}
	return share, nil
}

func parseAlpha(text string) (float64, error) {
	alpha, err := strconv.ParseFloat(text, 64)
	if err != nil || !(alpha >= 0 && alpha <= 1) {
		return 0, errors.New("write a number from 0 to 1")
	}
	return alpha, nil
}

func parseRAMSize(text string) (int64, error) {
	n, err := parseSize(text)
	if err != nil {
		return 0, err
	}
	return n, blockcache.Config{RAMSize: n}.Validate()
}

func parseQueueDepth(text string) (int, error) {
	depth, err := strconv.Atoi(text)
	if err != nil || depth < 1 || depth > 4096 {
		return 0, errors.New("write a whole number from 1 to 4096")
	}
	return depth, nil
}

func parseJobs(text string) (int, error) {
	jobs, err := strconv.Atoi(text)
	if err != nil || jobs < 1 {
		return 0, errors.New("write a whole number of 1 or more")
	}
	return jobs, nil
}
