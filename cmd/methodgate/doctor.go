package main

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"methodgate/cmd/methodgate/internal/doctor"
	"methodgate/internal/upstream"
)

// A diagnosis is what doctor prints.
type diagnosis struct {
	OK     bool             `json:"ok"`
	Checks []doctor.Finding `json:"checks"`
	Patch  json.RawMessage  `json:"patch,omitempty"` // for openclaw config patch
}

func (p process) doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the set-up against the gateway, and name each fix",
		Long: "Check the sidecar's settings against the gateway, and name the fix for each problem.\n" +
			"Run it with the sidecar's environment. It exits 0 if all is sound, and 1 if not.",
		Example: "  methodgate doctor\n  methodgate doctor --patch | openclaw config patch --stdin\n" +
			"  docker compose exec methodgate /methodgate doctor --json",
	}
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	onlyPatch := cmd.Flags().Bool("patch", false, "print only the gateway settings that are missing, for openclaw config patch --stdin")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *asJSON && *onlyPatch {
			return misused("give --patch or --json, not both")
		}
		findings, err := examine(cmd.Context(), p.withFile(*file), !*onlyPatch)
		if err != nil {
			for line := range strings.Lines(err.Error()) {
				findings = append(findings, doctor.Finding{Check: "settings", Status: doctor.Fail, Detail: strings.TrimSpace(line)})
			}
		}
		if *onlyPatch {
			return p.printPatch(findings)
		}
		result := diagnosis{
			OK:     !slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Status == doctor.Fail }),
			Checks: findings,
			Patch:  doctor.Patch(findings),
		}
		if *asJSON {
			err = printJSON(p.stdout, result)
		} else {
			_, err = fmt.Fprint(p.stdout, result)
		}
		if err == nil && !result.OK {
			return errRefused
		}
		return err
	}
	return cmd
}

// printPatch fails, after it has printed what it can, if something is wrong that no setting puts right.
func (p process) printPatch(findings []doctor.Finding) (err error) {
	for _, line := range doctor.Consequences(findings) {
		fmt.Fprintln(p.stderr, "for all agents,", line)
	}
	for _, finding := range findings {
		unchecked := finding.Status == doctor.Skipped && strings.Contains(finding.Check, "agent")
		if finding.Status == doctor.Fail && !finding.Patched() || unchecked {
			fmt.Fprint(p.stderr, diagnosis{Checks: []doctor.Finding{finding}})
			err = errRefused
		}
	}
	patch := doctor.Patch(findings)
	if patch == nil && err == nil {
		fmt.Fprintln(p.stderr, "The gateway has every setting that it needs.")
		patch = []byte("{}")
	}
	if patch != nil {
		fmt.Fprintf(p.stdout, "%s\n", patch)
	}
	return err
}

func (d diagnosis) String() string {
	var text strings.Builder
	for _, finding := range d.Checks {
		fmt.Fprintf(&text, "%-7s %s: %s\n", finding.Status, finding.Check, finding.Detail)
		if finding.Fix != "" {
			fmt.Fprintf(&text, "        fix: %s\n", finding.Fix)
		}
	}
	if d.Patch != nil {
		const block = "\nTo apply the gateway settings above, run this on the gateway's host:\n\n" +
			"openclaw config patch --stdin <<'END'\n%s\nEND\n"
		fmt.Fprintf(&text, block, d.Patch)
	}
	return text.String()
}

func examine(ctx context.Context, environ map[string]string, askSidecar bool) ([]doctor.Finding, error) {
	loaded, err := loadAsSidecar(environ)
	if err != nil {
		return nil, err
	}
	findings := []doctor.Finding{{Check: "settings", Status: doctor.OK, Detail: "the settings and their files load"}}
	for _, warning := range loaded.allWarnings() {
		findings = append(findings, doctor.Finding{Check: "settings", Status: doctor.Warn, Detail: warning})
	}
	gateway, err := upstream.New(loaded.Upstream.url, loaded.upstreamTLS, time.Duration(loaded.HandshakeTimeout))
	if err != nil {
		return nil, err
	}
	defer gateway.Close()
	gateway.SetSecret(*loaded.token.Load())
	gateway.Policy = loaded.policy.Load
	admin := ""
	if askSidecar {
		admin = loaded.AdminListen.dialable()
	}
	examined := doctor.Examine(ctx, doctor.Setup{
		Gateway:   gateway,
		Admin:     admin,
		Patience:  2 * time.Second,
		Provider:  loaded.provider(),
		PublicURL: string(loaded.PublicURL),
		Profile:   loaded.Profile,
		Policy:    loaded.policy.Load(),
		Now:       time.Now(),
	})
	return append(findings, examined...), nil
}
