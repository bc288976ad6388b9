package hybridfs_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/hybridfs/hybridfs"
	"github.com/hybridfs/hybridfs/blockcache"
)

// This mounts a directory, has another process write a file there, and unmounts. It prints:
//
//	not on backing yet: true
//	backing has: hello
func ExampleMount() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	slow, fast := filepath.Join(dir, "slow"), filepath.Join(dir, "fast")
	for _, path := range []string{slow, fast} {
		if err := os.Mkdir(path, 0o755); err != nil {
			log.Fatal(err)
		}
	}

	ctx := context.Background()
	server, err := hybridfs.Mount(ctx, slow, fast, hybridfs.Config{
		CacheDir:       filepath.Join(dir, "ssd"),
		CacheSize:      16 << 20,
		WritePolicy:    blockcache.Persist,
		WritebackDelay: time.Hour,
	})
	if err != nil {
		log.Fatal(err)
	}

	// A process must not touch its own mount, so a child does the writing.
	if err := exec.Command("sh", "-c", `echo hello > "$0"/greeting`, fast).Run(); err != nil {
		log.Print(err)
	}
	if stats, err := server.Stats(); err == nil {
		fmt.Println("not on backing yet:", stats.DirtyBytes > 0)
	}

	if err := server.Unmount(ctx); err != nil {
		log.Fatal(err)
	}
	text, err := os.ReadFile(filepath.Join(slow, "greeting"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("backing has: %s", text)
}
