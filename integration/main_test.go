package integration

import (
	"fmt"
	"os"
	"testing"

	"github.com/hybridfs/hybridfs/integration/internal/faultfs"
	"github.com/hybridfs/hybridfs/integration/internal/harness"
	"github.com/hybridfs/hybridfs/integration/internal/powerdisk"
)

func TestMain(m *testing.M) {
	err := harness.Main(m, map[string]harness.Role{
		faultfs.Role:   faultfs.Serve,
		powerdisk.Role: powerdisk.Serve,
	})
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
