package main

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"methodgate/cmd/methodgate/internal/doctor"
	"methodgate/internal/upstream"
)

func (p process) doctor(args []string) error {
	flags := newFlags()
	asJSON := flags.Bool("json", false, "")
	if _, err := parseFlags(flags, args, ""); err != nil {
		return err
	}
	findings, err := p.examine()
	if err != nil {
		for line := range strings.Lines(err.Error()) {
			findings = append(findings, doctor.Finding{Check: "settings", Status: doctor.Fail, Detail: strings.TrimSpace(line)})
		}
	}
	sound := !slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Status == doctor.Fail })
	var out strings.Builder
	if *asJSON {
		_ = json.NewEncoder(&out).Encode(struct { // strings cannot fail
			OK     bool             `json:"ok"`
			Checks []doctor.Finding `json:"checks"`
		}{OK: sound, Checks: findings})
	} else {
		for _, f := range findings {
			fmt.Fprintf(&out, "%-7s %s: %s\n", f.Status, f.Check, f.Detail)
			if f.Fix != "" {
				fmt.Fprintf(&out, "        fix: %s\n", f.Fix)
			}
		}
	}
	if _, err := fmt.Fprint(p.stdout, &out); err != nil || sound {
		return err
	}
	return errRefused
}

func (p process) examine() ([]doctor.Finding, error) {
	setup, warnings, err := loadAndCheck(p.env)
	if err != nil {
		return nil, err
	}
	findings := []doctor.Finding{{Check: "settings", Status: doctor.OK, Detail: "the settings and their files load"}}
	for _, warning := range warnings {
		findings = append(findings, doctor.Finding{Check: "settings", Status: doctor.Warn, Detail: warning})
	}
	gateway, err := upstream.New(setup.Upstream.url, setup.upstreamTLS, time.Duration(setup.HandshakeTimeout))
	if err != nil {
		return nil, err
	}
	gateway.SetSecret(*setup.token.Load())
	return append(findings, doctor.Examine(context.Background(),
		doctor.Setup{Gateway: gateway, Profile: setup.Profile, Policy: setup.policy.Load(), Now: time.Now()})...), nil
}
