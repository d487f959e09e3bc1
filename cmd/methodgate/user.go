package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"methodgate/cmd/methodgate/internal/policyfile"
	"methodgate/internal/usage"
)

func (p process) userCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "user",
		Short:   "Shut one user of a per-user key out, or let them in again",
		Example: "  methodgate user block staff eve@example.com\n  methodgate user unblock staff eve@example.com",
	}
	cmd.AddCommand(p.userBlockCommand(), p.userUnblockCommand())
	return cmd
}

func (p process) userBlockCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "block KEY_NAME USER",
		Short: "Block a user",
		Long: "Add a rule that blocks a user to the policy file. A running sidecar ends their connections\n" +
			"and streams. Their conversations and their spending stay.",
		Example: "  methodgate user block staff eve@example.com",

		ValidArgsFunction: p.keyOperand,
	}
	file := fileFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		user := args[1]
		if user != strings.TrimSpace(user) { // the policy file would trim it, and so block another
			return misused("a rule cannot name a user with a space at either end: write * in its place")
		}
		saved, err := p.editKeys(*file, policyfile.Block(args[0], user))
		if err != nil {
			return err
		}
		const done = "Blocked %q in %s. Their connections close when the sidecar reads the file.\n"
		fmt.Fprintf(p.stderr, done, user, saved.PolicyFile)
		fmt.Fprintf(p.stderr, "Their conversations stay, and their jobs rest. To delete them: %s\n", purgeLine(*file, args[0], user))
		if strings.Contains(user, "*") {
			p.warn("* stands for any text, so this blocks every user whose name fits")
		}
		return nil
	}
	return cmd
}

func (p process) userUnblockCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "unblock KEY_NAME USER",
		Short:   "Remove the rule that blocks a user",
		Example: "  methodgate user unblock staff eve@example.com",

		ValidArgsFunction: p.keyOperand,
	}
	file := fileFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		saved, err := p.editKeys(*file, policyfile.Unblock(args[0], args[1]))
		if err != nil {
			return err
		}
		key, err := saved.keyNamed(args[0])
		if err != nil {
			return err
		}
		if rule := key.RuleFor(usage.UserOf(key, args[1], "")); rule != nil && rule.Blocked {
			return fmt.Errorf("one rule is removed, and that for %q still blocks the user: edit %s", rule.Match, saved.PolicyFile)
		}
		fmt.Fprintf(p.stderr, "Unblocked %q in %s.\n", args[1], saved.PolicyFile)
		return nil
	}
	return cmd
}
