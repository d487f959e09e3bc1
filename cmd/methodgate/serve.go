package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"syscall"
	"time"

	"methodgate/cmd/methodgate/internal/audit"
	"methodgate/cmd/methodgate/internal/metrics"
	"methodgate/internal/report"
	"methodgate/internal/report/health"
	"methodgate/proxy"
)

// A sidecar is the running process.
type sidecar struct {
	*setup
	log     *slog.Logger
	proxy   *proxy.Proxy
	metrics *metrics.Metrics
	audit   *audit.Log
}

// Observe makes a sidecar its proxy's observer.
func (s *sidecar) Observe(e *report.Event) {
	s.metrics.Observe(e)
	s.audit.Observe(e)
}

func (p process) newSidecar(logDropped func() uint64) (*sidecar, error) {
	loaded, err := load(p.env)
	if err != nil {
		return nil, err
	}
	described := metrics.Settings{Version: buildVersion(), Observes: loaded.Mode == observe}
	running := &sidecar{
		setup:   loaded,
		metrics: metrics.New(described, loaded.policy.Load()),
		audit:   audit.New(loaded.Audit),
	}
	options := &slog.HandlerOptions{Level: running.LogLevel}
	running.log = slog.New(slog.NewTextHandler(p.stderr, options))
	if running.LogFormat == jsonLog {
		running.log = slog.New(slog.NewJSONHandler(p.stderr, options))
	}
	if _, isNamed := p.env[prefix+"POLICY_FILE"]; !isNamed && loaded.PolicyFile != "" {
		running.log.Info("METHODGATE_POLICY_FILE is not set, so the policy is the one in your config folder", "file", loaded.PolicyFile)
	}
	for _, warning := range running.warnings {
		running.log.Warn(warning)
	}
	running.logPolicyWarnings()
	config := running.proxyConfig()
	config.Observer = running.Observe
	config.OnAnswer = running.metrics.Answered
	config.Logger = running.log
	config.Limits.Descriptors = descriptorLimit()
	running.proxy, err = proxy.New(config)
	if err != nil {
		return nil, err
	}
	if fits := running.proxy.Stats().MaxConnections; fits < int(running.MaxConnections) {
		const message = "the limit on open files allows fewer connections than METHODGATE_MAX_CONNECTIONS: raise it, as with ulimit -n"
		running.log.Warn(message, "connections", fits, "open_files", config.Limits.Descriptors)
	}
	running.metrics.Watch(running.proxy, running.audit.Dropped, logDropped)
	return running, nil
}

// serve writes all of standard error through a queue, its own last error too.
func (p process) serve() error {
	queue := newLogQueue(p.stderr)
	defer queue.flush()
	p.stderr = queue
	if err := p.serveUntilStopped(queue.dropped.Load); err != nil {
		p.printError(err)
		return errRefused
	}
	return nil
}

func (p process) serveUntilStopped(logDropped func() uint64) error {
	// A reader of the audit log that goes away must not take the sidecar along,
	// nor must a reload with nothing to reload.
	signal.Ignore(syscall.SIGPIPE, syscall.SIGHUP)
	stop := make(chan os.Signal, 2)
	signal.Notify(stop, syscall.SIGTERM, os.Interrupt)

	defer runtime.KeepAlive(tuneCollector(p.env))
	sidecar, err := p.newSidecar(logDropped)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go releaseAfterBursts(ctx)
	for _, w := range sidecar.watches {
		hangups := make(chan os.Signal, 1)
		signal.Notify(hangups, syscall.SIGHUP)
		if w.file == policyFile {
			w.Unapplied = sidecar.revokeMissingKeys
		}
		go w.Run(ctx, hangups, sidecar.reloaded(w.file))
	}
	audited := make(chan struct{})
	go func() {
		defer close(audited)
		sidecar.audit.Run(ctx, p.stdout)
	}()

	failed, err := sidecar.listen(ctx)
	if err != nil {
		return err
	}
	select {
	case err := <-failed:
		return err
	case <-stop:
	}
	sidecar.log.Info("stopping", "drain_timeout", time.Duration(sidecar.DrainTimeout).String())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		drain, endDrain := context.WithTimeout(ctx, time.Duration(sidecar.DrainTimeout))
		defer endDrain()
		sidecar.proxy.Shutdown(drain)
		cancel()
		select {
		case <-audited:
		case <-time.After(time.Second): // standard output is blocked
		}
	}()
	select {
	case <-stopped:
		return nil
	case sig := <-stop:
		return fmt.Errorf("stopped at once by a second signal (%s)", sig)
	}
}

// listen starts both servers. The channel tells if one of them stops.
func (s *sidecar) listen(ctx context.Context) (<-chan error, error) {
	config := listenConfig(2 * time.Duration(s.StallTimeout)) // so that a client which only stalls is told so first
	clients, err := config.Listen(ctx, "tcp", string(s.Listen))
	if err != nil {
		return nil, fmt.Errorf("METHODGATE_LISTEN: %w", err)
	}
	admin, err := config.Listen(ctx, "tcp", string(s.AdminListen))
	if err != nil {
		return nil, fmt.Errorf("METHODGATE_ADMIN_LISTEN: %w", err)
	}
	if s.TLSCertFile != "" {
		clients = tls.NewListener(clients, &tls.Config{
			MinVersion:     tls.VersionTLS12,
			NextProtos:     []string{"http/1.1"}, // WebSocket upgrades need it
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.certificate.Load(), nil },
		})
	}
	failed := make(chan error, 2)
	go func() { failed <- s.proxy.Serve(clients) }()
	go func() { failed <- s.adminServer().Serve(admin) }()
	s.log.Info("listening",
		"listen", clients.Addr().String(), "admin", admin.Addr().String(), "upstream", s.Upstream.url.String(),
		"profile", s.policy.Load().Profile(), "mode", s.Mode, "key_mode", s.keyMode(),
		"tls", s.TLSCertFile != "", "version", buildVersion())
	return failed, nil
}

// reloaded returns what follows each attempt to reload a file.
func (s *sidecar) reloaded(file watched) func(error) {
	record := s.metrics.Reloads(string(file))
	return func(err error) {
		defer record(err)
		if file == policyFile {
			s.proxy.Health().Set(health.PolicyStale, err)
		}
		if err != nil {
			s.log.Error("reload failed; the last good content stays in force", "file", file, "error", err)
			return
		}
		switch file {
		case policyFile:
			s.enforcePolicy()
			s.logPolicyWarnings()
		case tokenFile:
			s.proxy.SetUpstreamToken(*s.token.Load())
		case tlsFiles, clientSecretFile: // which are asked for at each use
		}
		s.log.Info("reloaded", "file", file)
	}
}

func (s *sidecar) logPolicyWarnings() {
	policy := s.policy.Load()
	for _, warning := range slices.Concat(policy.Warnings(time.Now()), failedTests(policy)) {
		s.log.Warn("check the policy", "warning", warning)
	}
}

func (s *sidecar) enforcePolicy() {
	before := s.proxy.Policy()
	s.proxy.SetPolicy(s.policy.Load())
	s.audit.PolicyChanged(before, s.policy.Load())
	s.metrics.SetPolicy(s.policy.Load())
}

// revokeMissingKeys keeps a broken policy file from prolonging a key that its
// owner took out.
func (s *sidecar) revokeMissingKeys(versions [][]byte) (changed bool) {
	kept, gone := s.policy.Load().Retain(versions...)
	if len(gone) == 0 {
		return false
	}
	s.policy.Store(kept)
	s.enforcePolicy()
	for _, k := range gone {
		s.log.Warn("key revoked: the policy file cannot be applied, and its hash is no longer there outside a comment", "key", k.Name)
	}
	return true
}
