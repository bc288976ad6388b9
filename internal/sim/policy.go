package sim

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hybridfs/hybridfs/internal/sim/blike"
	"github.com/hybridfs/hybridfs/internal/sim/offline"
	"github.com/hybridfs/hybridfs/policy"
)

// Policy is an online policy, an offline one, or the model blike. Policies can be compared with ==.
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
	for _, piece := range SplitList(strings.ToLower(list)) {
		switch piece {
		case "all":
			texts = slices.Concat(texts, policy.Names(), []string{blike.Name}, offline.Names())
		case "online":
			texts = append(texts, policy.Names()...)
		case "offline":
			texts = append(texts, offline.Names()...)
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

// SplitList parts names at commas. Those that part a policy's options stay.
func SplitList(list string) (names []string) {
	for piece := range strings.SplitSeq(list, ",") {
		if piece = strings.TrimSpace(piece); len(names) > 0 && strings.Contains(piece, "=") && !strings.Contains(piece, ":") {
			names[len(names)-1] += "," + piece
		} else {
			names = append(names, piece)
		}
	}
	return names
}
