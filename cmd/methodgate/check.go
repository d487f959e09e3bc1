package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/proxy"
)

// A checkResult is what check prints as JSON.
type checkResult struct {
	OK       bool          `json:"ok"`
	Error    string        `json:"error,omitempty"`
	Profile  authz.Profile `json:"profile,omitempty"`
	Mode     mode          `json:"mode,omitempty"`
	Methods  int           `json:"methods"`
	Keys     int           `json:"keys"`
	Warnings []string      `json:"warnings"`
}

func (p process) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Validate the settings and the policy file",
		Long: "Load all that the sidecar would, and list likely mistakes. It exits 0 if the sidecar would start.\n" +
			"With --file, it validates that file alone, and needs no gateway token.",
		Example: "  methodgate check\n  methodgate check --file policy.yaml --json",
	}
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		result, err := p.check(*file)
		if *asJSON && err != nil {
			_ = printJSON(p.stdout, checkResult{Error: err.Error(), Warnings: []string{}}) // the status tells too
			return errRefused
		}
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(p.stdout, result)
		}
		for _, warning := range result.Warnings {
			p.warn(warning)
		}
		const summary = "ok (profile: %s, mode: %s, methods: %d, keys: %d, warnings: %d)\n"
		_, err = fmt.Fprintf(p.stdout, summary, result.Profile, result.Mode, result.Methods, result.Keys, len(result.Warnings))
		return err
	}
	return cmd
}

func (p process) check(file string) (checkResult, error) {
	load := loadAsSidecar
	if file != "" {
		load = loadPolicy
	}
	loaded, err := load(p.withFile(file))
	if err != nil {
		return checkResult{}, err
	}
	policy := loaded.policy.Load()
	return checkResult{
		OK:       true,
		Profile:  loaded.Profile,
		Mode:     loaded.Mode,
		Methods:  len(policy.Methods()),
		Keys:     countKeys(policy),
		Warnings: append([]string{}, loaded.allWarnings()...),
	}, nil
}

// loadAsSidecar is load, with the checks that the proxy makes.
func loadAsSidecar(environ map[string]string) (*setup, error) {
	loaded, err := load(environ)
	if err != nil {
		return nil, err
	}
	_, err = proxy.New(loaded.proxyConfig())
	return loaded, err
}

func (s *setup) allWarnings() []string {
	return slices.Concat(s.warnings, s.policy.Load().Warnings(time.Now()))
}
