package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/purge"
	"methodgate/internal/upstream"
)

func (p process) purgeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "purge KEY_NAME",
		Short: "Delete what someone who has left has at the gateway",
		Long: "List the conversations, jobs and device of a revoked key, or those of a blocked user. With --yes, delete them.\n" +
			"Their spending stays on the bill. After a failure, run it again.",
		Example: "  methodgate purge alice\n  methodgate purge staff --user ben@example.com --yes",
	}
	user := userFlag(cmd)
	yes := yesFlag(cmd, "delete them, and not only list them")
	file := fileFlag(cmd)

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		name, err := user()
		if err != nil {
			return err
		}
		loaded, err := p.loadKeys(*file)
		if err != nil {
			return err
		}
		contents, err := p.readStore(loaded)
		if err != nil {
			return err
		}
		leaver, err := purge.Identify(loaded.policy.Load(), contents, strings.TrimSpace(args[0]), name)
		if err != nil {
			return err
		}

		_, gateway, err := p.adminGateway(cmd.Context(), p.withFile(*file))
		if err != nil {
			return err
		}
		defer gateway.Close()
		return p.purge(cmd.Context(), loaded, gateway, leaver, *yes)
	}
	return cmd
}

func (p process) purge(ctx context.Context, loaded *setup, gateway *upstream.Gateway, leaver *purge.Leaver, yes bool) error {
	things, err := leaver.Find(ctx, gateway)
	if err != nil {
		return err
	}
	if !leaver.IsKnown() {
		unknown := "neither the policy's notes nor the usage store in " + loaded.StateDir + " knows people of a revoked key with that name"
		if len(things) == 0 {
			return errors.New(unknown + ": check the name, and METHODGATE_STATE_DIR")
		}
		p.warn(unknown + ", so only its device is found")
	}

	for _, thing := range things {
		if yes {
			if err := thing.Delete(ctx, gateway); err != nil {
				const fix = "what is listed above is deleted; run this again"
				return fmt.Errorf("cannot delete the %s %.200q: %w\n"+fix, thing.Kind, thing.ID, err)
			}
		}
		fmt.Fprintf(p.stdout, "%-12s %.200q\n", thing.Kind, thing.ID)
	}
	switch {
	case len(things) == 0:
		fmt.Fprintln(p.stderr, "The gateway lists no conversation, job or device of theirs.")
	case !yes:
		fmt.Fprintln(p.stderr, "Nothing is deleted. To delete these, run the same line with --yes.")
		return nil
	default:
		fmt.Fprintln(p.stderr, "Those are deleted. Their spending stays on the bill, with their name, for 13 months.")
	}
	remains, err := leaver.Remains(ctx, gateway, things)
	if err != nil {
		return fmt.Errorf("cannot say what the gateway still holds: %w", err)
	}
	fmt.Fprint(p.stderr, "\n", remains)
	return nil
}

// leftBehind says what stays of a private or per-user key that has just been revoked. file is the value of --file.
func leftBehind(key *authz.Key, policy *authz.Policy, file string) string {
	things := "its conversations and its device"
	if key.Jobs > 0 {
		things = "its conversations, its device, and its jobs, which a running sidecar turns off"
	}
	text := "It leaves behind " + things + ".\n"
	if policy.SolePerson(key.Agent) == key {
		text += "Its agent " + key.Agent + " stays too, with its files.\n"
	}
	return text + "To list and delete what is left: " + purgeLine(file, key.Name, "") + "\n"
}

func purgeLine(file, key, user string) string {
	var flags []string
	if user != "" {
		flags = append(flags, "--user", user)
	}
	if file != "" {
		flags = append(flags, "--file", file)
	}
	return commandLine("purge", key, flags...)
}
