package scsp_test

import (
	"fmt"
	"log"
	"math/rand/v2"

	"github.com/rowcast/rowcast/scsp"
)

// listCache is the smallest Cache: a list, summarized in one page.
type listCache []scsp.Record

func (c *listCache) Summaries(string) (page []scsp.Summary, next string, err error) {
	for _, r := range *c {
		page = append(page, r.Summary)
	}
	return page, "", nil
}

func (c *listCache) Get(key string, originator scsp.ID) (scsp.Record, bool, error) {
	for _, r := range *c {
		if r.Key == key && r.Originator == originator {
			return r, true, nil
		}
	}
	return scsp.Record{}, false, nil
}

func (c *listCache) Put(r scsp.Record) error {
	for i, old := range *c {
		if old.Key == r.Key && old.Originator == r.Originator {
			(*c)[i] = r
			return nil
		}
	}
	*c = append(*c, r)
	return nil
}

// Two servers align their caches, and then one floods a change.
func ExampleServer() {
	must := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	var eastCache, westCache listCache
	east, err := scsp.NewServer(scsp.Config{ID: "east", Seed: rand.Uint32()}, &eastCache)
	must(err)
	west, err := scsp.NewServer(scsp.Config{ID: "west", Seed: rand.Uint32()}, &westCache)
	must(err)
	eastLink, westLink := east.AddLink(), west.AddLink()

	// A real program sends the packets over a network, passes the time since it started,
	// and calls Drain again by the Deadline that Drain returns.
	exchange := func() {
		for busy := true; busy; {
			toWest, toEast := east.Drain(0).Packets, west.Drain(0).Packets
			for _, out := range toWest {
				must(west.Receive(0, westLink, out.Packet))
			}
			for _, out := range toEast {
				must(east.Receive(0, eastLink, out.Packet))
			}
			busy = len(toWest)+len(toEast) > 0
		}
	}

	for sequence, address := range []string{"192.0.2.7", "192.0.2.9"} {
		summary := scsp.Summary{Key: "printer", Originator: "east", Sequence: int32(sequence)}
		must(east.Originate(scsp.Record{Summary: summary, Data: []byte(address)}))
		exchange()
		fmt.Printf("west has %s at %s\n", westCache[0].Key, westCache[0].Data)
	}
	// Output:
	// west has printer at 192.0.2.7
	// west has printer at 192.0.2.9
}
