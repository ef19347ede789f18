// Stores the keys on standard input through a client that has several servers; placements.rs runs it.
package main

import (
	"bufio"
	"log"
	"os"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/grafana/dskit/cache"
)

func main() {
	servers := os.Args[2:]
	client := memcache.New(servers...)
	if os.Args[1] == "jump" {
		// Loki and Mimir place their keys with this selector, which comes from Thanos.
		selector := &cache.MemcachedJumpHashSelector{}
		if err := selector.SetServers(servers...); err != nil {
			log.Fatal(err)
		}
		client = memcache.NewFromSelector(selector)
	}
	for keys := bufio.NewScanner(os.Stdin); keys.Scan(); {
		if err := client.Set(&memcache.Item{Key: keys.Text(), Value: []byte("v")}); err != nil {
			log.Fatal(err)
		}
	}
}
