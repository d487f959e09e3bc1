package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/policyfile"
)

func (p process) keyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "key",
		Short:   "Add, change and remove keys",
		Example: "  methodgate key add kiosk --for chat --agent shop\n  methodgate key revoke kiosk",
	}
	cmd.AddCommand(
		p.keyAddCommand(), p.keyEditCommand(), p.keyListCommand(), p.keyNewCommand(),
		p.keyRevokeCommand(), p.keyRotateCommand(), p.keyShowCommand(), p.keySuggestCommand(),
	)
	return cmd
}

func (p process) keyAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add NAME",
		Short: "Add a key to the policy file, and print it",
		Long:  "Add a key to the policy file, which is made if it is missing.\nStandard output is the key alone.",
		Example: "  KEY=$(methodgate key add kiosk --for chat --agent shop --rate 20/s)\n" +
			"  methodgate key add wall --for dashboard --expires 30d --note 'The screen in the hall'",
	}
	presetFlag(cmd)
	addFieldFlags(cmd)
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		secret, entry, err := p.newEntry(cmd, args[0])
		if err != nil {
			return err
		}
		saved, err := p.editKeys(*file, policyfile.Add(entry))
		if err != nil {
			return err
		}
		fmt.Fprintf(p.stderr, "Added the key %q to %s.\n", entry.Name(), saved.PolicyFile)
		p.warnIfKeysAreOff(cmd.Context(), saved)
		if entry.Has("shared_token") { // whose own secret nobody gets
			fmt.Fprintln(p.stderr, "Clients that send the gateway's token get in as this key.")
			fmt.Fprintln(p.stderr, "Once none does, revoke the key, and give the gateway a new token.")
			return p.showKey(saved, entry.Name(), *asJSON)
		}
		return p.showSecret(saved, secret, *asJSON)
	}
	return cmd
}

func (p process) keyNewCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "new NAME",
		Short:   "Print a key and its entry, and write nothing",
		Long:    "Print a new key, and its entry to paste into the policy file.",
		Example: "  methodgate key new status-bot --scopes read --allow health,status",
	}
	presetFlag(cmd)
	addFieldFlags(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		secret, entry, err := p.newEntry(cmd, args[0])
		if err != nil {
			return err
		}
		if *asJSON {
			made := map[string]string{"key": secret, "name": entry.Name(), "hash": entry.Text("hash"), "entry": entry.File()}
			return printJSON(p.stdout, made)
		}
		const text = "The key, shown only this once:\n\n  %s\n\nIts entry for the policy file:\n\n%s"
		_, err = fmt.Fprintf(p.stdout, text, secret, entry.File())
		return err
	}
	return cmd
}

func randomKey() string {
	var random [32]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	return authz.FormatKey(random)
}

// newEntry makes a key and its entry from the flags of add and new.
func (p process) newEntry(cmd *cobra.Command, name string) (secret string, _ policyfile.Entry, _ error) {
	entry, err := p.entryOf(cmd, "")
	if err != nil {
		return "", nil, err
	}
	if !entry.Has("scopes") && entry.Text("role") != string(authz.Node) {
		return "", nil, misused("say what the key is for; for example --for chat, or --scopes operator.read")
	}
	if entry.Has("sign_in") && !entry.Has("sessions") {
		entry = entry.With(policyfile.Text("sessions", string(authz.PerUser)))
	}
	secret = randomKey()
	entry = entry.With(policyfile.Text("name", name))
	entry = entry.With(policyfile.Text("hash", authz.HashKey(secret).String()))
	// The policy file's own parser judges the flags, so the entry is sure to load.
	_, err = authz.ParseFile("", []byte(entry.File()))
	if unfit, ok := errors.AsType[*authz.FileError](err); ok {
		return "", nil, misused(unfit.Problem)
	}
	return secret, entry, err
}

func (p process) keyEditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "edit NAME",
		Short: "Change some of a key's fields",
		Long: "Change the fields that the flags name. The key's secret and its other fields stay.\n" +
			"A list replaces the old one, and a preset replaces the role, the scopes, allow and events.",
		Example: "  methodgate key edit kiosk --rate 10/min --expires 30d\n  methodgate key edit kiosk --remove rate,expires",

		ValidArgsFunction: p.keyOperand,
	}
	presetFlag(cmd)
	addFieldFlags(cmd)
	remove := cmd.Flags().StringArray("remove", nil, "remove the fields `F,G`")
	completeFlag(cmd, "remove", oneOfWords(fieldNames()...))
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		changes, err := p.changesOf(cmd, args[0], split(strings.Join(*remove, ",")))
		if err != nil {
			return err
		}
		saved, err := p.editKeys(*file, policyfile.Set(args[0], changes))
		if err != nil {
			return err
		}
		fmt.Fprintf(p.stderr, "Changed the key %q in %s.\n", args[0], saved.PolicyFile)
		return p.showKey(saved, args[0], *asJSON)
	}
	return cmd
}

// changesOf returns the fields that edit's flags set or remove.
func (p process) changesOf(cmd *cobra.Command, name string, removals []string) (policyfile.Entry, error) {
	agent := "" // which shapes a preset
	if cmd.Flag("for").Changed && !slices.Contains(removals, "agent") {
		_, key, err := p.loadKey(cmd.Flag("file").Value.String(), name)
		if err != nil {
			return nil, err
		}
		agent = key.Agent
	}
	changes, err := p.entryOf(cmd, agent)
	if err != nil {
		return nil, err
	}
	for _, field := range []string{"role", "scopes", "allow", "events"} {
		if cmd.Flag("for").Changed && !changes.Has(field) {
			removals = append(removals, field)
		}
	}
	for _, field := range removals {
		field = fieldName(field)
		if !slices.Contains(fieldNames(), field) {
			return nil, misused("--remove: unknown field: use one of " + strings.Join(fieldNames(), ", "))
		}
		if changes.Has(field) {
			return nil, misused("--remove: " + field + " is being set too: give one of the two")
		}
		changes = changes.With(policyfile.Field{Name: field})
	}
	if len(changes) == 0 {
		return nil, seeHelp(cmd, "name a field to change")
	}
	return changes, nil
}

func (p process) keyRotateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rotate NAME",
		Short: "Replace a key, and print the new one",
		Long: "Replace a key. It keeps its name, its settings and its device at the gateway,\n" +
			"and every earlier secret stops working, at once or after the grace. Standard output is the new key alone.",
		Example: "  KEY=$(methodgate key rotate kiosk)\n  KEY=$(methodgate key rotate kiosk --grace 24h)",

		ValidArgsFunction: p.keyOperand,
	}
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	grace := cmd.Flags().String("grace", "", "keep the old secret working for this `SPAN`, such as 24h or 7d")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var graceEnds time.Time
		ends := "when the sidecar reads the file"
		if cmd.Flag("grace").Changed {
			if parseSpan(*grace) <= 0 {
				return misused("--grace: use a span of time, such as 24h or 7d")
			}
			graceEnds = time.Now().Add(parseSpan(*grace))
			ends = "at " + graceEnds.UTC().Format(time.RFC3339)
		}
		secret := randomKey()
		saved, err := p.editKeys(*file, policyfile.Rotate(args[0], authz.HashKey(secret), graceEnds))
		if err != nil {
			return err
		}
		fmt.Fprintf(p.stderr, "Replaced the key %q in %s. The old one stops working %s.\n", args[0], saved.PolicyFile, ends)
		return p.showSecret(saved, secret, *asJSON)
	}
	return cmd
}

func (p process) keyRevokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "revoke NAME",
		Short: "Remove a key",
		Long: "Remove a key. A running sidecar closes its connections within seconds.\n" +
			"This works even if the file or a setting has an error.",
		Example: "  methodgate key revoke kiosk",

		ValidArgsFunction: p.keyOperand,
	}
	file := fileFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		path := p.policyPath(*file)
		if path == "" {
			return errNoPolicyFile
		}
		bare := &setup{settings: settings{PolicyFile: path, Profile: authz.Auto}} // a setting may have an error
		before := bare.policyOnDisk()
		left, err := policyfile.Revoke(args[0]).Save(path)
		if err != nil {
			return err
		}
		fmt.Fprintf(p.stderr, "Removed the key %q from %s. Its connections close when the sidecar reads the file.\n", args[0], path)
		if key := before.KeyNamed(strings.TrimSpace(args[0])); key != nil && key.Personal() {
			fmt.Fprint(p.stderr, leftBehind(key, before, *file))
		}
		if left == nil {
			p.warn("the file has an error, which `methodgate check` shows; a running sidecar drops the key all the same")
			return nil
		}
		p.recordNotesAfterEdit(*file, before, bare.policyOnDisk())
		if loaded, err := p.loadKeys(*file); err == nil {
			p.warnOfTests(loaded.policy.Load())
		}
		return nil
	}
	return cmd
}
