package lab

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// process is one life of a child. A nil process has never started.
type process struct {
	cmd     *exec.Cmd
	exited  chan struct{}
	err     error // how it ended; set before exited is closed
	peakRSS atomic.Int64
}

// command prepares a child that sees none of the user's own ROWCAST_* settings.
func command(ctx context.Context, program string, env, args []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "ROWCAST_") })
	// A program built with -race would otherwise sleep for a second as it exits.
	cmd.Env = append(append(cmd.Env, "GORACE=atexit_sleep_ms=0"), env...)
	cmd.SysProcAttr = dieWithParent()
	return cmd
}

func startProcess(cmd *exec.Cmd) (*process, error) {
	p := &process{cmd: cmd, exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		// The parent-death signal comes when the thread that forked ends, so that thread must last.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			p.err = cmd.Wait()
			close(p.exited)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

// Running reports whether the process has started and not ended.
func (p *process) Running() bool {
	if p == nil {
		return false
	}
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// PID is the process ID of the latest run.
func (p *process) PID() int { return p.cmd.Process.Pid }

// Kill ends the process as kill -9 does, and waits until it is gone.
func (p *process) Kill() {
	if p.Running() {
		p.signal(syscall.SIGKILL)
		<-p.exited
	}
}

// Freeze stops the process where it is, with its locks and connections held.
func (p *process) Freeze() { p.signal(syscall.SIGSTOP) }

// Thaw lets a frozen process go on.
func (p *process) Thaw() { p.signal(syscall.SIGCONT) }

func (p *process) signal(s syscall.Signal) {
	if p.Running() {
		p.Usage()                   // the peak can be read only while the process lives
		_ = p.cmd.Process.Signal(s) // fails only if it has just ended
	}
}

// Usage is what a process has cost since it started.
type Usage struct {
	RSSBytes     int64 // zero once it has ended
	PeakRSSBytes int64
	CPU          time.Duration
}

// Usage measures the latest run. Except on Linux, it knows only the CPU time of one that has ended.
func (p *process) Usage() Usage {
	if p == nil {
		return Usage{}
	}
	if !p.Running() {
		return Usage{PeakRSSBytes: p.peakRSS.Load(), CPU: p.cmd.ProcessState.UserTime() + p.cmd.ProcessState.SystemTime()}
	}
	usage := liveUsage(p.cmd.Process.Pid)
	if usage.PeakRSSBytes > 0 {
		p.peakRSS.Store(usage.PeakRSSBytes)
	}
	return usage
}

// Result is how a command ended.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs a program to its end, with env added to its environment. An exit code other than 0 is
// no error.
func Run(ctx context.Context, program string, env []string, args ...string) (Result, error) {
	var stdout, stderr strings.Builder
	cmd := command(ctx, program, env, args)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	p, err := startProcess(cmd)
	if err != nil {
		return Result{}, err
	}
	<-p.exited
	result := Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
	if _, exited := errors.AsType[*exec.ExitError](p.err); exited {
		return result, ctx.Err()
	}
	return result, p.err
}

// logBuffer can be read while a child writes to it.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
