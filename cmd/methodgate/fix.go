package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"methodgate/cmd/methodgate/internal/doctor"
	"methodgate/cmd/methodgate/internal/reconfigure"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/safety"
)

// This file changes the gateway's settings, for invite and for doctor --fix.

func yesFlag(cmd *cobra.Command, usage string) *bool {
	return cmd.Flags().BoolP("yes", "y", false, usage)
}

// adminGateway returns the settings, and a command's client of the gateway that has an admin's rights. It needs no key.
func (p process) adminGateway(ctx context.Context, environ map[string]string) (*setup, *upstream.Gateway, error) {
	loaded, err := load(withGatewaysToken(environ))
	if err != nil {
		return nil, nil, err
	}
	if !loaded.keyMode() {
		const problem = "this needs the gateway's token in %s: on the gateway's host, `openclaw gateway auth-token --show` prints it"
		return nil, nil, fmt.Errorf(problem, gatewayTokenVariable)
	}
	gateway, err := loaded.gateway()
	if err != nil {
		return nil, nil, err
	}
	gateway.OnlyAdmin = true
	if _, err := gateway.Authenticate(ctx, gateway.OwnAdmin()); err != nil {
		return nil, nil, reconfigure.Explain(gateway, err)
	}
	return loaded, gateway, nil
}

// applyFixes shows the changes that a report asks for, asks, and makes them. undo takes them back.
func (p process) applyFixes(ctx context.Context, gateway *upstream.Gateway, report doctor.Report, yes bool) (undo func() error, err error) {
	changes := report.Changes()
	if len(changes) == 0 {
		return func() error { return nil }, nil
	}

	fmt.Fprintln(p.stderr, "This changes the gateway's settings:")
	var steps []string
	for _, change := range slices.Concat(report.Settings.Roster(changes), changes) {
		steps = append(steps, safety.Describe([]safety.Change{change}))
	}
	slices.Sort(steps)
	fmt.Fprintln(p.stderr, "  "+strings.Join(slices.Compact(steps), "\n  "))
	if consequences := report.Settings.Consequences(changes); len(consequences) > 0 {
		fmt.Fprintln(p.stderr, "That means:\n  "+strings.Join(consequences, "\n  "))
	}
	if !yes {
		if err := p.confirm(); err != nil {
			return nil, err
		}
	}

	// From here on an interrupt ends the work in order, and takes back what has been done.
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	fmt.Fprintln(p.stderr, "Changing them, and waiting until they are in force.")
	return reconfigure.Apply(ctx, gateway, report.Settings, changes)
}

func (p process) confirm() error {
	if input, isFile := p.stdin.(*os.File); !isFile || !term.IsTerminal(int(input.Fd())) {
		return misused("nothing is changed, since there is no terminal to ask at: add --yes")
	}
	fmt.Fprint(p.stderr, "Go on? [y/N] ")
	answer, _ := bufio.NewReader(p.stdin).ReadString('\n') // no answer is a no
	if !slices.Contains([]string{"y", "yes"}, strings.ToLower(strings.TrimSpace(answer))) {
		return errors.New("nothing is changed")
	}
	return nil
}

// fix applies what doctor --patch would print.
func (p process) fix(ctx context.Context, file string, yes bool) error {
	_, gateway, err := p.adminGateway(ctx, p.withFile(file))
	if err != nil {
		return err
	}
	defer gateway.Close()
	report, err := p.examineForPatch(ctx, file)
	if err != nil {
		return err
	}
	_, err = p.applyFixes(ctx, gateway, report, yes)
	return err
}

// examineAfterFix gives a running sidecar a few seconds to notice the new settings.
func (p process) examineAfterFix(ctx context.Context, file string) (doctor.Report, error) {
	const tries = 5
	isBehind := func(found doctor.Finding) bool {
		return found.Check == doctor.SidecarCheck && found.Status == doctor.Fail
	}
	for try := 1; ; try++ {
		report, err := examine(ctx, p.withFile(file), true)
		if try == tries || !slices.ContainsFunc(report.Findings, isBehind) {
			return report, err
		}
		time.Sleep(time.Second)
	}
}
