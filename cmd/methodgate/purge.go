package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/purge"
	"methodgate/internal/confine"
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
				return fmt.Errorf("cannot delete the %s %.200q: %w\nwhat is listed above is deleted; run this again", thing.Kind, thing.ID, err)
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
	return p.sayWhatStays(ctx, gateway, leaver.Agents(things), leaver.OwnAgents())
}

// sayWhatStays takes the agents that the leaver has used, and those that were theirs alone.
func (p process) sayWhatStays(ctx context.Context, gateway *upstream.Gateway, used, own []string) error {
	agents, err := gateway.Call(ctx, "agents.list", nil)
	if err != nil {
		return fmt.Errorf("cannot say what the gateway still holds: %w", err)
	}

	fmt.Fprintln(p.stderr, "\nThe gateway still holds the following, on its host. STATE is its state folder, by default ~/.openclaw.")
	for _, agent := range used {
		const transcripts = "- Copies of the deleted transcripts, in STATE/agents/%s: as sessions/*.deleted.*.zst, and in its database.\n"
		const workspace = "- The workspace %.300q, with what the agent has written and copies of pictures that were sent.\n"
		fmt.Fprintf(p.stderr, transcripts, agent)
		if folder := confine.Workspace(agents, agent); folder != "" {
			fmt.Fprintf(p.stderr, workspace, folder)
		}
		if slices.Contains(own, agent) {
			const remove = "  That agent was theirs alone, and may have chats from a channel too. To remove it with all of that, run\n" +
				"  `openclaw agents delete %s --force`, and empty the trash, to which that moves its folders.\n"
			fmt.Fprintf(p.stderr, remove, agent)
		} else {
			fmt.Fprintln(p.stderr, "  Others share that agent. session.maintenance.resetArchiveRetention makes the gateway drop such copies;\n"+
				"  the database's free pages can keep text until it is vacuumed.")
		}
	}
	fmt.Fprintln(p.stderr, "- Their uploads, in STATE/media/inbound, where nothing says whose each is. attachments.ttlHours makes it drop old ones.")
	fmt.Fprintln(p.stderr, "- The results of their jobs' runs and the names of their sessions, in STATE/state/openclaw.sqlite and in its log.")
	fmt.Fprintln(p.stderr, "- Any fork that you have made of a conversation of theirs, which is your own session.")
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
