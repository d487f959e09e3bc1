// Package launch builds and runs the methodgate binary, for the demo, the
// benchmark and tests.
package launch

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Build compiles the binary into dir, and returns its path. The working
// directory must be inside the module.
func Build(ctx context.Context, dir string) (string, error) {
	binary := filepath.Join(dir, "methodgate")
	if out, err := exec.CommandContext(ctx, "go", "build", "-o", binary, "methodgate/cmd/methodgate").CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build: %w\n%s", err, out)
	}
	return binary, nil
}

// An Output keeps the first 16 MiB that a process writes.
type Output struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (o *Output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.buf.Write(p[:min(len(p), 16<<20-o.buf.Len())])
	return len(p), nil
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.String()
}

// A Process is a running program.
type Process struct {
	Cmd            *exec.Cmd
	Stdout, Stderr Output
	Exited         chan struct{}
}

// Run starts cmd and keeps its output, unless cmd sends that elsewhere.
func Run(cmd *exec.Cmd) (*Process, error) {
	process := &Process{Cmd: cmd, Exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &process.Stdout
	}
	cmd.Stderr = &process.Stderr
	cmd.WaitDelay = time.Second
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		defer close(process.Exited)
		_ = cmd.Wait() // the outcome is in cmd.ProcessState
	}()
	return process, nil
}

// Stop ends the process, gently at first, and returns its exit status.
func (p *Process) Stop() int {
	_ = p.Cmd.Process.Signal(syscall.SIGTERM) // it may have ended already
	select {
	case <-p.Exited:
	case <-time.After(15 * time.Second):
		_ = p.Cmd.Process.Kill()
		<-p.Exited
	}
	return p.Cmd.ProcessState.ExitCode()
}

// A Sidecar is a running methodgate.
type Sidecar struct {
	*Process
	Addr, Admin string
}

// Start runs cmd with only the given variables, by default on free loopback
// ports, and waits until it listens.
func Start(cmd *exec.Cmd, env ...string) (*Sidecar, error) {
	cmd.Env = append([]string{"METHODGATE_LISTEN=127.0.0.1:0", "METHODGATE_ADMIN_LISTEN=127.0.0.1:0", "METHODGATE_LOG_FORMAT=json"},
		env...)
	process, err := Run(cmd)
	if err != nil {
		return nil, err
	}
	for timeout := time.After(30 * time.Second); ; {
		for line := range strings.Lines(process.Stderr.String()) {
			var entry struct{ Msg, Listen, Admin string }
			if json.Unmarshal([]byte(line), &entry) == nil && entry.Msg == "listening" {
				return &Sidecar{Process: process, Addr: entry.Listen, Admin: entry.Admin}, nil
			}
		}
		select {
		case <-process.Exited:
			return nil, fmt.Errorf("methodgate exited: %s", &process.Stderr)
		case <-timeout:
			process.Stop()
			return nil, errors.New("methodgate did not start listening")
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// URL returns where WebSocket clients connect.
func (s *Sidecar) URL() string { return "ws://" + s.Addr }

// Metrics is the text of one scrape.
type Metrics string

// Scrape fetches the metrics.
func (s *Sidecar) Scrape(ctx context.Context) (Metrics, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+s.Admin+"/metrics", nil)
	if err != nil {
		return "", err
	}
	req.Close = true
	req.Header.Set("Accept-Encoding", "identity") // a compressor would add to the memory reported
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return Metrics(text), err
}

// Sum adds up the series of a metric that have all the given labels, each
// written as name="value".
func (m Metrics) Sum(name string, labels ...string) (sum float64) {
	for line := range strings.Lines(string(m)) {
		matches := strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{")
		for _, label := range labels {
			matches = matches && strings.Contains(line, label)
		}
		if value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' ')+1:]), 64); matches &&
			err == nil {
			sum += value
		}
	}
	return sum
}

// Reset forgets what has been written.
func (o *Output) Reset() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.buf.Reset()
}
