package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/policyfile"
	"methodgate/cmd/methodgate/internal/reload"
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
			"and the old key stops working. Standard output is the new key alone.",
		Example: "  KEY=$(methodgate key rotate kiosk)",

		ValidArgsFunction: p.keyOperand,
	}
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		secret := randomKey()
		saved, err := p.editKeys(*file, policyfile.Rotate(args[0], authz.HashKey(secret)))
		if err != nil {
			return err
		}
		const done = "Replaced the key %q in %s. The old one stops working when the sidecar reads the file.\n"
		fmt.Fprintf(p.stderr, done, args[0], saved.PolicyFile)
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

// policyPath takes the value of --file.
func (p process) policyPath(file string) string {
	return strings.TrimSpace(p.withFile(file)[prefix+"POLICY_FILE"])
}

var errNoPolicyFile = misused("name the policy file: set METHODGATE_POLICY_FILE, or give --file policy.yaml")

// keySettings returns the settings, with the policy file that a key command is about.
func (p process) keySettings(file string) (*setup, error) {
	read, _, err := readSettings(p.withFile(file))
	if err != nil {
		return nil, err
	}
	if read.PolicyFile == "" {
		return nil, errNoPolicyFile
	}
	return &setup{settings: read}, nil
}

func (p process) loadKeys(file string) (*setup, error) {
	loaded, err := p.keySettings(file)
	if err != nil {
		return nil, err
	}
	return loaded, loaded.watch(policyFile, "the policy file", loaded.applyPolicy, loaded.PolicyFile)
}

func (p process) loadKey(file, name string) (*setup, *authz.Key, error) {
	loaded, err := p.loadKeys(file)
	if err != nil {
		return nil, nil, err
	}
	key, err := loaded.keyNamed(name)
	return loaded, key, err
}

func (s *setup) keyNamed(name string) (*authz.Key, error) {
	if key := s.policy.Load().KeyNamed(strings.TrimSpace(name)); key != nil {
		return key, nil
	}
	return nil, errors.New(s.PolicyFile + " has no key with that name: `methodgate key list` shows the names")
}

// editKeys refuses a change by which a key would lose its chat, and says which keys the change narrows.
func (p process) editKeys(file string, edit policyfile.Edit) (*setup, error) {
	loaded, err := p.keySettings(file)
	if err != nil {
		return nil, err
	}
	before := loaded.policyOnDisk()
	check := func(edited *authz.File) error {
		if err := loaded.setPolicy(edited); err != nil {
			return err
		}
		return checkNoKeyLosesChat(before, loaded.policy.Load())
	}
	if _, err := edit.Checked(check).Save(loaded.PolicyFile); err != nil {
		return nil, err
	}
	if p.recordNotesAfterEdit(file, before, loaded.policy.Load()) {
		loaded.policyOnDisk()
	}
	p.noteNarrowedKeys(before, loaded.policy.Load())
	p.warnOfTests(loaded.policy.Load())
	return loaded, nil
}

// policyOnDisk returns the policy before an edit. A file that is missing or has an error counts as one
// with no keys, and the edit itself says what is wrong with it.
func (s *setup) policyOnDisk() *authz.Policy {
	content, err := reload.ReadFile(s.PolicyFile)
	if err != nil || s.applyPolicy([][]byte{content}) != nil {
		_ = s.setPolicy(nil) // the profile has been parsed
	}
	return s.policy.Load()
}
