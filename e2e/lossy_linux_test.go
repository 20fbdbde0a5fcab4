package e2e

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
)

// run returns what a command prints there, or why it failed.
func (h lanHost) run(t *testing.T, command ...string) (string, error) {
	result, err := lab.Run(patient(t), "nsenter", nil, slices.Concat(h, command)...)
	testkit.Check(t, err)
	return result.Stdout, unless(result.Code == 0, "%q: %s", command, result.Stderr)
}

var packetCount = regexp.MustCompile(`packets (\d+)`)

// counted reads one of the firewall's counters.
func (h lanHost) counted(t *testing.T, counter string) int {
	listing, err := h.run(t, "nft", "list", "counter", "ip", "faults", counter)
	testkit.Check(t, err)
	packets, err := strconv.Atoi(packetCount.FindStringSubmatch(listing)[1])
	testkit.Check(t, err)
	return packets
}

func (h lanHost) link(t *testing.T) (link api.Link) {
	var status api.Status
	// The exit code is left aside, as it tells of the node's problems.
	text, _ := h.run(t, program(t), "status", "--json")
	if json.Unmarshal([]byte(text), &status) == nil && len(status.Links) > 0 {
		link = status.Links[0]
	}
	return link
}

// Packets are dropped as they arrive, since a sender would be told of a drop on its own side.
const lossyFirewall = `nft -f - <<END
table ip faults {
	counter arrived {}
	counter lost {}
	counter cut {}
	chain cut {}
	chain input {
		type filter hook input priority 0
		iifname lan jump cut
		iifname lan meta l4proto udp counter name arrived numgen random mod 5 0 counter name lost drop
	}
}
END`

func TestUDPThroughLossAndAOneWayCut(t *testing.T) {
	t.Parallel()
	hosts := []lanHost{newLANHost(t), newLANHost(t)}
	hosts[0].setUp(t, "ip link add lan type veth peer name lan netns "+hosts[1][2])
	a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite, tableT)
	for i, s := range []*site{a, b} {
		hosts[i].setUp(t, fmt.Sprintf("ip link set lo up; ip address add 192.0.2.%d/24 dev lan; ip link set lan up; %s", i+1, lossyFirewall))
		args := []string{program(t), "run", "--db", s.DB, "--node", s.Name, "--topology", "fixed"}
		s.Program = "nsenter"
		if s == b {
			args = append(args, "--peer", "udp://192.0.2.1:2334")
		}
		testkit.Check(t, s.LaunchWith(slices.Concat(hosts[i], args)...))
	}
	const count = "SELECT count(*) FROM t"
	for i, s := range []*site{a, b} {
		s.exec("INSERT INTO t VALUES ($1, $2)", -1-i, noise(150_000))
		s.fill(1000*i+1, 1000*i+1000)
	}
	awaitRows(t, a, count, "2002")
	awaitRows(t, b, count, "2002")
	for _, h := range hosts {
		if arrived, lost := h.counted(t, "arrived"), h.counted(t, "lost"); lost < arrived/20 || lost == 0 {
			t.Errorf("%d of %d packets were lost, want about a fifth", lost, arrived)
		}
	}

	// Now b hears nothing, while a still hears b.
	hosts[1].setUp(t, "nft add rule ip faults cut counter name cut drop")
	heardByA := hosts[0].counted(t, "arrived")
	a.exec("UPDATE t SET v = 'earlier' WHERE id = 1; DELETE FROM t WHERE id = 2")
	tick()
	b.exec("UPDATE t SET v = 'later' WHERE id = 1; DELETE FROM t WHERE id = 3")
	eventually(t, func() error {
		cut, heard, link := hosts[1].counted(t, "cut"), hosts[0].counted(t, "arrived")-heardByA, hosts[1].link(t)
		return unless(cut > 0 && heard > 0 && link.Transport == "udp" && !link.Up, "%d packets were cut, %d went the other way, and b's link is %+v", cut, heard, link)
	})
	const contested = "SELECT id, v = 'later' FROM t WHERE id BETWEEN 1 AND 3 ORDER BY id"
	wantRows(t, b, contested, "1|1", "2|0")

	hosts[1].setUp(t, "nft flush chain ip faults cut; nft flush chain ip faults input")
	hosts[0].setUp(t, "nft flush chain ip faults input")
	awaitRows(t, a, contested, "1|1")
	awaitRows(t, b, contested, "1|1")
	wantEqual(t, "t", a, b)
}
