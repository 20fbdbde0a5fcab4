package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// lanHost is a network namespace. Its value is the arguments with which nsenter runs a command there.
type lanHost []string

func skipOutsideCI(t *testing.T, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

func newLANHost(t *testing.T) lanHost {
	holder := exec.Command("sleep", "600")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if err := holder.Start(); err != nil {
		skipOutsideCI(t, "cannot make a network namespace: %v", err)
	}
	t.Cleanup(func() {
		holder.Process.Kill()
		holder.Wait()
	})
	return lanHost{"--net", "--target", strconv.Itoa(holder.Process.Pid)}
}

func (h lanHost) setUp(t *testing.T, script string) {
	if output, err := exec.Command("nsenter", slices.Concat(h, []string{"sh", "-ec", script})...).CombinedOutput(); err != nil {
		skipOutsideCI(t, "cannot set up a network namespace: %v: %s", err, output)
	}
}

func TestNodesOnALANFindEachOther(t *testing.T) {
	t.Parallel()
	hosts := []lanHost{newLANHost(t), newLANHost(t)}
	hosts[0].setUp(t, "ip link add lan type veth peer name lan netns "+hosts[1][2])
	sites := []*site{newSite(t, "a", sqlite, tableT, "INSERT INTO t VALUES (1, 'found')"), newSite(t, "b", sqlite)}
	for i, s := range sites {
		hosts[i].setUp(t, fmt.Sprintf("ip link set lo up; ip address add 192.0.2.%d/24 dev lan; ip link set lan up; ip route add default dev lan", i+1))
		s.Program = "nsenter"
	}
	for i, s := range sites {
		testkit.Check(t, s.LaunchWith(slices.Concat(hosts[i], []string{program(t), "run", "--db", s.DB, "--node", s.Name, "--mdns"})...))
	}
	// Both listen on all interfaces, so each learns its address from the other.
	eventually(t, func() error {
		result, _ := lab.Run(patient(t), "nsenter", nil, slices.Concat(hosts[0], []string{program(t), "members"})...)
		return hasText(result.Stdout+result.Stderr, []string{"192.0.2.1:2334", "192.0.2.2:2334"})
	})
	awaitRows(t, sites[1], "SELECT v FROM t", "found")
}
