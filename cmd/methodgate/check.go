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
	Tests    int           `json:"tests,omitempty"`
	Failures []string      `json:"failures,omitempty"`
}

func (p process) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Validate the settings and the policy file",
		Long: "Load all that the sidecar would, list likely mistakes, and run the policy file's tests.\n" +
			"It exits 0 if the sidecar would start and the tests pass.\n" +
			"With --file, it validates that file alone, and needs no gateway token.",
		Example: "  methodgate check\n  METHODGATE_PROFILE=auto methodgate check --file policy.yaml --strict",
	}
	file := fileFlag(cmd)
	strict := cmd.Flags().Bool("strict", false, "fail on a warning too")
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
		result.OK = len(result.Failures) == 0 && (!*strict || len(result.Warnings) == 0)
		if *asJSON {
			err = printJSON(p.stdout, result)
		} else {
			err = p.printCheck(result)
		}
		if err == nil && !result.OK {
			return errRefused
		}
		return err
	}
	return cmd
}

func (p process) printCheck(result checkResult) error {
	for _, warning := range result.Warnings {
		p.warn(warning)
	}
	for _, failure := range result.Failures {
		fmt.Fprintln(p.stderr, "failed:", failure)
	}
	verdict := "ok"
	if !result.OK {
		verdict = "failed"
	}
	const figures = "profile: %s, mode: %s, methods: %d, keys: %d, warnings: %d"
	summary := fmt.Sprintf(figures, result.Profile, result.Mode, result.Methods, result.Keys, len(result.Warnings))
	if result.Tests > 0 {
		summary += fmt.Sprintf(", tests: %d, failures: %d", result.Tests, len(result.Failures))
	}
	_, err := fmt.Fprintf(p.stdout, "%s (%s)\n", verdict, summary)
	return err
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
		Tests:    len(policy.Tests()),
		Failures: failedTests(policy),
		Profile:  policy.Profile(),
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
