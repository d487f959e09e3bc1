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
	"methodgate/internal/upstream/safety"
)

// A diagnosis is what doctor prints.
type diagnosis struct {
	OK     bool             `json:"ok"`
	Checks []doctor.Finding `json:"checks"`
	Patch  json.RawMessage  `json:"patch,omitempty"` // for openclaw config patch

	patches []json.RawMessage // the same, split by the files of the gateway's config
}

func (p process) doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the set-up against the gateway, and name each fix",
		Long: "Check the sidecar's settings against the gateway, and name the fix for each problem.\n" +
			"Run it with the sidecar's environment. It exits 0 if all is sound, and 1 if not.",
		Example: "  methodgate doctor\n  methodgate doctor --fix\n  methodgate doctor --patch | openclaw config patch --stdin\n" +
			"  docker compose exec methodgate /methodgate doctor --json",
	}
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	onlyPatch := cmd.Flags().Bool("patch", false, "print only the gateway settings that are missing, for openclaw config patch --stdin")
	fix := cmd.Flags().Bool("fix", false, "first show those settings, ask, and apply them")
	yes := yesFlag(cmd, "with --fix, do not ask")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *asJSON && *onlyPatch {
			return misused("give --patch or --json, not both")
		}
		if *fix && *onlyPatch || *yes && !*fix {
			return misused("give --patch, or --fix with or without --yes")
		}
		if *fix {
			p.env = withGatewaysToken(p.env)
			if err := p.fix(cmd.Context(), *file, *yes); err != nil {
				return err
			}
		}

		var report doctor.Report
		var err error
		switch {
		case *onlyPatch:
			report, err = p.examineForPatch(cmd.Context(), *file)
		case *fix:
			report, err = p.examineAfterFix(cmd.Context(), *file)
		default:
			report, err = examine(cmd.Context(), p.withFile(*file), true)
		}
		if err != nil {
			for line := range strings.Lines(err.Error()) {
				finding := doctor.Finding{Check: "settings", Status: doctor.Fail, Detail: strings.TrimSpace(line)}
				report.Findings = append(report.Findings, finding)
			}
		}
		if *onlyPatch {
			return p.printPatch(report)
		}
		result := diagnosis{
			OK:      !slices.ContainsFunc(report.Findings, func(f doctor.Finding) bool { return f.Status == doctor.Fail }),
			Checks:  report.Findings,
			Patch:   safety.Patch(report.Changes()),
			patches: report.Patches(),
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
func (p process) printPatch(report doctor.Report) (err error) {
	for _, line := range report.Settings.Consequences(report.Changes()) {
		fmt.Fprintln(p.stderr, line)
	}
	if unfixable := report.Unfixable(); len(unfixable) > 0 {
		fmt.Fprint(p.stderr, diagnosis{Checks: unfixable})
		err = errRefused
	}

	patches := report.Patches()
	switch {
	case len(patches) > 1:
		const more = "The gateway's config has $include, and one patch can change only one file. This is the first of %d: " +
			"run the same line again, until nothing is missing.\n"
		fmt.Fprintf(p.stderr, more, len(patches))
	case len(patches) == 0 && err != nil:
		return err
	case len(patches) == 0:
		fmt.Fprintln(p.stderr, "The gateway has every setting that it needs.")
		patches = []json.RawMessage{[]byte("{}")}
	}
	fmt.Fprintf(p.stdout, "%s\n", patches[0])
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
	if len(d.patches) > 0 {
		text.WriteString("\nTo apply the gateway settings above, run methodgate doctor --fix, or this on the gateway's host:\n\n")
	}
	for _, patch := range d.patches {
		fmt.Fprintf(&text, "openclaw config patch --stdin <<'END'\n%s\nEND\n", patch)
	}
	return text.String()
}

func examine(ctx context.Context, environ map[string]string, askSidecar bool) (doctor.Report, error) {
	loaded, err := loadAsSidecar(environ)
	if err != nil {
		return doctor.Report{}, err
	}
	findings := []doctor.Finding{{Check: "settings", Status: doctor.OK, Detail: "the settings and their files load"}}
	for _, warning := range loaded.allWarnings() {
		findings = append(findings, doctor.Finding{Check: "settings", Status: doctor.Warn, Detail: warning})
	}
	gateway, err := loaded.gateway()
	if err != nil {
		return doctor.Report{}, err
	}
	defer gateway.Close()
	admin := ""
	if askSidecar {
		admin = loaded.AdminListen.dialable()
	}
	report := doctor.Examine(ctx, doctor.Setup{
		Gateway:   gateway,
		Admin:     admin,
		Patience:  2 * time.Second,
		Provider:  loaded.provider(),
		PublicURL: loaded.PublicURL.origin,
		BasePath:  string(loaded.BasePath),
		Policy:    loaded.policy.Load(),
		Now:       time.Now(),
	})
	report.Findings = append(findings, report.Findings...)
	return report, nil
}
