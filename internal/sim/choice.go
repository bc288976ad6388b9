package sim

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/hybridfs/hybridfs/internal/blike"
	"github.com/hybridfs/hybridfs/internal/offline"
	"github.com/hybridfs/hybridfs/internal/trace"
	"github.com/hybridfs/hybridfs/policy"
)

// Policy is an online or an offline policy. Policies can be compared with ==.
type Policy struct {
	isOffline bool
	online    policy.Spec
	offline   offline.Spec
	isBlike   bool
	blike     blike.Spec
}

func (p Policy) String() string {
	if p.isOffline {
		return p.offline.String()
	}
	if p.isBlike {
		return p.blike.String()
	}
	return p.online.String()
}

// ParsePolicies reads a list such as "lru,min-t:budget=25%,buffer=2,c". A
// key=value belongs to the policy before it. The names "online", "offline" and
// "all" stand for those policies.
func ParsePolicies(list string) ([]Policy, error) {
	var texts []string
	for piece := range strings.SplitSeq(strings.ToLower(list), ",") {
		switch piece = strings.TrimSpace(piece); {
		case piece == "all":
			texts = slices.Concat(texts, policy.Names(), []string{blike.Name}, offline.Names())
		case piece == "online":
			texts = append(texts, policy.Names()...)
		case piece == "offline":
			texts = append(texts, offline.Names()...)
		case len(texts) > 0 && strings.Contains(piece, "=") && !strings.Contains(piece, ":"):
			texts[len(texts)-1] += "," + piece
		default:
			texts = append(texts, piece)
		}
	}
	var policies []Policy
	for _, text := range texts {
		p, err := parsePolicy(text)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(policies, p) {
			policies = append(policies, p)
		}
	}
	return policies, nil
}

func parsePolicy(text string) (p Policy, err error) {
	name, _, _ := strings.Cut(text, ":")
	switch name = strings.TrimSpace(name); {
	case slices.Contains(offline.Names(), name):
		p.isOffline = true
		p.offline, err = offline.Parse(text)
	case name == blike.Name:
		p.isBlike = true
		p.online, _ = policy.Parse("lru") // its device is that of a block policy
		p.blike, err = blike.Parse(text)
	case slices.Contains(policy.Names(), name):
		p.online, err = policy.Parse(text)
	default:
		err = fmt.Errorf("unknown policy %q: the online ones are %s and the model blike; the offline ones are %s",
			name, strings.Join(policy.Names(), ", "), strings.Join(offline.Names(), ", "))
	}
	return p, err
}

// maxCacheBlocks is 4 TiB.
const maxCacheBlocks = 1 << 30

// Size is a cache's capacity. The zero Size is that of the mount that recorded the trace.
type Size struct {
	text  string
	bytes uint64
	share *big.Rat // of the distinct blocks; exact, so that 29% of 100 is 29
}

func (s Size) String() string { return s.text }

var percentage = regexp.MustCompile(`^(\d*\.?\d+) *%$`)

// ParseShare reads a percentage, such as "7%" or "0.5%".
func ParseShare(text string) (*big.Rat, error) {
	match := percentage.FindStringSubmatch(strings.TrimSpace(text))
	if match == nil {
		return nil, fmt.Errorf("%q is not a percentage such as 10%%", text)
	}
	share, _ := new(big.Rat).SetString(match[1])
	return share.Quo(share, big.NewRat(100, 1)), nil
}

// ParseSizes reads a list of sizes and percentages, such as "512M,10%".
func ParseSizes(list string, parseBytes func(string) (int64, error)) ([]Size, error) {
	var sizes []Size
	for text := range strings.SplitSeq(list, ",") {
		s := Size{text: strings.TrimSpace(text)}
		if strings.HasSuffix(s.text, "%") {
			share, err := ParseShare(s.text)
			if err != nil {
				return nil, err
			}
			if s.share = share; share.Sign() == 0 {
				return nil, errors.New("a cache of 0% holds no block")
			}
		} else {
			bytes, err := parseBytes(s.text)
			if err != nil {
				return nil, err
			}
			s.bytes = uint64(bytes)
			if _, err := s.blocks(0); err != nil {
				return nil, err
			}
		}
		sizes = append(sizes, s)
	}
	return sizes, nil
}

func (s Size) blocks(unique uint64) (int, error) {
	n := s.bytes / trace.BlockSize
	if s.share != nil {
		n = shareOf(s.share, unique)
	}
	switch {
	case n > maxCacheBlocks:
		return 0, fmt.Errorf("a cache of %s is beyond the limit of %s", s, humanize.IBytes(maxCacheBlocks*trace.BlockSize))
	case n == 0 && s.share != nil:
		return 0, fmt.Errorf("%s of the trace's %d distinct blocks is less than one block; give a larger --cache-size", s, unique)
	case n == 0:
		return 0, fmt.Errorf("a cache of %s bytes is less than one block of 4 KiB; add a unit, as in 512M, or a %% sign", s)
	}
	return int(n), nil
}

// shareOf rounds down.
func shareOf(share *big.Rat, whole uint64) uint64 {
	n := new(big.Int).SetUint64(whole)
	if n.Mul(n, share.Num()).Quo(n, share.Denom()); !n.IsUint64() {
		return math.MaxUint64
	}
	return n.Uint64()
}
