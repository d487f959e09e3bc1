package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

const (
	probeTimeout  = 2 * time.Second
	keyModeHeader = "Methodgate-Key-Mode" // on /healthz
)

func (s *sidecar) adminServer() *http.Server {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", s.metrics.Handler())
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set(keyModeHeader, strconv.FormatBool(s.keyMode()))
		fmt.Fprintln(w, "alive")
	})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), probeTimeout)
		defer cancel()
		if err := s.proxy.Ready(ctx); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else {
			fmt.Fprintln(w, "ready")
		}
		// None of these makes the sidecar unready: it still serves somebody, and a restart would cure none.
		for _, condition := range s.proxy.Health().Holding() {
			fmt.Fprintf(w, "%s: %s\n", condition, condition.Message())
		}
		for _, found := range s.proxy.UnsafeAgents() {
			fmt.Fprintf(w, "  agent %s, %s: %s\n", found.Agent, found.Finding.Setting, found.Finding.Fix)
		}
	})
	return &http.Server{
		Handler:        mux,
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   30 * time.Second,
		IdleTimeout:    2 * time.Minute,
		MaxHeaderBytes: 16 << 10,
		ErrorLog:       slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
	}
}

func (p process) healthcheckCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "healthcheck",
		Short:   "Exit 0 if the running sidecar is ready",
		Example: "  methodgate healthcheck",
		RunE:    func(*cobra.Command, []string) error { return p.healthcheck() },
	}
}

// healthcheck asks a running sidecar's /readyz. It reads no file, so that a
// broken policy file does not make a sidecar that is serving look unhealthy.
func (p process) healthcheck() error {
	s, _, err := readSettings(p.env)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), probeTimeout+time.Second)
	defer cancel()
	resp, err := s.askSidecar(ctx, "/readyz")
	if err != nil {
		return fmt.Errorf("no sidecar answers at METHODGATE_ADMIN_LISTEN: %w", err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, 1<<10))
	if err != nil || resp.StatusCode != http.StatusOK {
		return fmt.Errorf("not ready: %s", strings.TrimSpace(string(body)))
	}
	fmt.Fprintln(p.stdout, "ready")
	return nil
}

func (s *settings) askSidecar(ctx context.Context, path string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+s.AdminListen.dialable()+path, nil)
	if err != nil {
		return nil, err
	}
	return new(http.Transport).RoundTrip(req) // which ignores HTTP_PROXY
}

// warnIfKeysAreOff asks the running sidecar, whose environment may be another than the command's.
func (p process) warnIfKeysAreOff(ctx context.Context, loaded *setup) {
	const fix = "METHODGATE_UPSTREAM_TOKEN set to the gateway's token"
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	resp, err := loaded.askSidecar(ctx, "/healthz")
	if err != nil {
		if !loaded.keyMode() {
			fmt.Fprintln(p.stderr, "note: the key works only at a sidecar that runs with "+fix)
		}
		return
	}
	defer resp.Body.Close()
	if resp.Header.Get(keyModeHeader) == "false" {
		p.warn("the key cannot work yet, and the running sidecar applies no edit of this file, until you restart it with " + fix)
	}
}
