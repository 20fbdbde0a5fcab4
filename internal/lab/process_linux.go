package lab

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }

// clockTick is the unit of times in /proc, on every architecture that Go supports.
const clockTick = 10 * time.Millisecond

// liveUsage reads /proc, since the peak that wait(2) reports includes the parent's at the fork.
func liveUsage(pid int) (usage Usage) {
	usage.RSSBytes, usage.PeakRSSBytes = statusBytes(pid, "VmRSS:"), statusBytes(pid, "VmHWM:")
	if fields := procFields(pid, "stat", ")"); len(fields) > 12 {
		user, _ := strconv.Atoi(fields[11])
		system, _ := strconv.Atoi(fields[12])
		usage.CPU = time.Duration(user+system) * clockTick
	}
	return usage
}

func statusBytes(pid int, label string) int64 {
	fields := procFields(pid, "status", label)
	if len(fields) == 0 {
		return 0
	}
	kilobytes, _ := strconv.ParseInt(fields[0], 10, 64)
	return kilobytes << 10
}

// procFields returns the words after the last marker in one of a process's files, if it still has them.
func procFields(pid int, file, marker string) []string {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	at := strings.LastIndex(string(text), marker)
	if err != nil || at < 0 {
		return nil
	}
	return strings.Fields(string(text[at+len(marker):]))
}
