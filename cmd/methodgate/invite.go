package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/text/unicode/norm"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/doctor"
	"methodgate/cmd/methodgate/internal/policyfile"
	"methodgate/cmd/methodgate/internal/reload"
	"methodgate/internal/upstream"
)

const invitedJobs = "10"

func (p process) inviteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "invite NAME",
		Short: "Give someone an agent of their own, and print their link",
		Long: "Add a private key with " + invitedJobs + " jobs and an agent of that name, and set that agent up at the gateway.\n" +
			"It shows what it will change there, and asks. It takes the flags of key add. Standard output is the link alone.",
		Example: "  methodgate invite alice --budget '$1/day'\n  LINK=$(methodgate invite bob --budget '$5/month' --expires 90d --yes)",
	}
	yes := yesFlag(cmd, "do not ask before changing the gateway's settings")
	presetFlag(cmd)
	addFieldFlags(cmd)
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		invited := &invitation{process: p, cmd: cmd, name: strings.TrimSpace(args[0])}
		if err := invited.open(*file); err != nil {
			return err
		}
		defer invited.gateway.Close()
		if err := invited.plan(); err != nil {
			return err
		}
		if err := invited.carryOut(*yes); err != nil {
			return err
		}
		return invited.show(*asJSON)
	}
	return cmd
}

// An invitation is the state of one run of invite.
//
// The gateway is changed first, and the policy file last, in one step. If either fails, the gateway's changes are taken
// back. What can stay is an agent that nobody has used, which the next run takes.
type invitation struct {
	process
	cmd  *cobra.Command
	name string

	// Set by open.
	loaded  *setup
	gateway *upstream.Gateway
	content []byte // of the policy file; nil if there is none
	before  *authz.Policy

	// Set by plan.
	secret string
	key    *authz.Key
	edit   policyfile.Edit
	report doctor.Report
}

func (i *invitation) open(file string) (err error) {
	path := cmp.Or(i.policyPath(file), defaultPolicyFile(i.env))
	if _, isSet := i.env[prefix+"POLICY_FILE"]; path == "" || isSet && i.policyPath(file) == "" {
		return errNoPolicyFile
	}
	i.content, err = reload.ReadFile(path)
	environ := i.withFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		environ[prefix+"POLICY_FILE"] = ""
	}

	i.loaded, i.gateway, err = i.adminGateway(i.cmd.Context(), environ)
	if err != nil {
		return err
	}
	i.loaded.PolicyFile = path
	i.before = i.loaded.policy.Load()
	return nil
}

// plan works out the key and the gateway's changes, and changes nothing.
func (i *invitation) plan() error {
	if i.before.KeyNamed(i.name) != nil {
		const invited = "%s already has a key of that name, so nothing is changed: " +
			"methodgate key rotate gives it a new secret, and methodgate doctor --fix mends its agent"
		return fmt.Errorf(invited, i.loaded.PolicyFile)
	}
	if err := i.fillFlags(); err != nil {
		return err
	}
	secret, entry, err := i.newEntry(i.cmd, i.name)
	if err != nil {
		return err
	}
	i.secret = secret
	i.edit = policyfile.Add(entry).WithProfile(authz.Auto, i.loaded.PolicyFile).Checked(i.take)
	_, edited, err := i.edit.Apply(i.loaded.PolicyFile, i.content)
	if err != nil {
		return err
	}
	if err := i.take(edited); err != nil {
		return err
	}

	i.report, err = i.examine()
	if err != nil {
		return err
	}
	patched := i.report.Settings.After(i.report.Changes())
	if i.loaded.policy.Load().SolePerson(i.key.Agent) == i.key && patched.WritesNotes(i.key.Agent) {
		i.edit = i.edit.Then(policyfile.RecordNotes(i.key))
	}
	return nil
}

// fillFlags gives those that are missing the values of an invitation.
func (i *invitation) fillFlags() error {
	given := i.cmd.Flags().Changed
	values := map[string]string{}
	if !given("scopes") && !given("for") {
		values["scopes"] = "write"
	}
	if !given("sessions") && !given("sign-in") {
		values["sessions"] = string(authz.Private)
	}
	if !given("jobs") && !strings.EqualFold(i.cmd.Flag("sessions").Value.String(), string(authz.Shared)) {
		values["jobs"] = invitedJobs
	}
	if !given("agent") {
		agent, err := i.freshAgent()
		if err != nil {
			return err
		}
		values["agent"] = agent
	}
	for flag, value := range values {
		if err := i.cmd.Flags().Set(flag, value); err != nil {
			return err
		}
	}
	return nil
}

var (
	accents      = regexp.MustCompile(`\p{Mn}`)
	notInAgentID = regexp.MustCompile(`[^a-z0-9]+`)
)

// freshAgent returns the person's name as an agent's id, with a number if that agent is or was somebody else's.
func (i *invitation) freshAgent() (string, error) {
	const longestStem, most = 48, 1000
	stem := notInAgentID.ReplaceAllString(accents.ReplaceAllString(norm.NFD.String(strings.ToLower(i.name)), ""), "-")
	stem = cmp.Or(strings.Trim(stem[:min(len(stem), longestStem)], "-"), "guest")

	for n := 1; n <= most; n++ {
		agent := stem
		if n > 1 {
			agent = fmt.Sprint(stem, "-", n)
		}
		if _, hasNotes := i.before.NotesOwner(agent); hasNotes || len(i.before.KeysOf(agent)) > 0 {
			continue
		}
		if isUnused, err := doctor.IsUnused(i.cmd.Context(), i.gateway, agent); isUnused || err != nil {
			return agent, err
		}
	}
	return "", errors.New("every agent with a name like that is taken: choose one with --agent")
}

// take puts an edited file in the place of the policy, unless the new key would not work in it, or would spoil another.
func (i *invitation) take(edited *authz.File) error {
	if err := i.loaded.setPolicy(edited); err != nil {
		return err
	}
	policy := i.loaded.policy.Load()
	i.key = policy.KeyNamed(i.name)
	sole := i.before.SolePerson(i.key.Agent)
	switch {
	case i.key.MeetsOthersNotes(), sole != nil:
		return fmt.Errorf("the agent %s is somebody else's: leave out --agent, or name another", i.key.Agent)
	case policy.Profile() == authz.Baseline:
		return errors.New("the profile is baseline, under which the Control UI does not work for them: " +
			"add the line `profile: auto` to the policy, and see that METHODGATE_PROFILE is not baseline")
	}
	return checkNoKeyLosesChat(i.before, policy)
}

// examine fails for what is wrong and no setting puts right.
func (i *invitation) examine() (doctor.Report, error) {
	setup := doctor.Setup{Gateway: i.gateway, Policy: i.loaded.policy.Load(), Now: time.Now()}
	report := doctor.ExamineAgent(i.cmd.Context(), setup, i.key.Agent)
	if unfixable := report.Unfixable(); len(unfixable) > 0 {
		return report, fmt.Errorf("nobody is invited, since this needs you first:\n%s", diagnosis{Checks: unfixable})
	}
	return report, nil
}

func (i *invitation) carryOut(yes bool) error {
	undo, err := i.applyFixes(i.cmd.Context(), i.gateway, i.report, yes)
	if err != nil {
		return err
	}
	if err := i.finish(); err != nil {
		if failed := undo(); failed != nil {
			return errors.Join(err, failed)
		}
		return fmt.Errorf("%w\nthe gateway's settings are as they were, but for a new agent, which no key can reach", err)
	}
	return nil
}

// finish sees that the agent is safe now, and saves the key.
func (i *invitation) finish() (err error) {
	i.report, err = i.examine()
	if err != nil {
		return err
	}
	if at := slices.IndexFunc(i.report.Findings, func(found doctor.Finding) bool { return found.Status == doctor.Fail }); at >= 0 {
		return fmt.Errorf("nobody is invited, since the changes were not enough:\n%s", diagnosis{Checks: i.report.Findings[at : at+1]})
	}
	if wasDeleted, err := doctor.WasDeleted(i.cmd.Context(), i.gateway, i.key.Agent); wasDeleted || err != nil {
		const deleted = "nobody is invited, since the gateway runs no agent with the name of a deleted one: " +
			"run `openclaw agents delete %s --force`, and invite them with another --agent"
		return cmp.Or(err, fmt.Errorf(deleted, i.key.Agent))
	}
	if i.loaded.PolicyFile == defaultPolicyFile(i.env) {
		if err := os.MkdirAll(filepath.Dir(i.loaded.PolicyFile), 0o700); err != nil {
			return err
		}
	}
	_, err = i.edit.Save(i.loaded.PolicyFile)
	return err
}

func (i *invitation) show(asJSON bool) error {
	policy := i.loaded.policy.Load()
	fmt.Fprintf(i.stderr, "Invited %q, with a key in %s.\n", i.name, i.loaded.PolicyFile)
	i.noteNarrowedKeys(i.before, policy)
	i.warnOfTests(policy)
	i.warnIfKeysAreOff(i.cmd.Context(), i.loaded)
	if i.key.Sessions == authz.PerUser { // whose people get no link
		return i.showSecret(i.loaded, i.secret, asJSON)
	}

	summary := summarize(i.key, time.Now())
	fmt.Fprint(i.stderr, summary.describe())
	i.warnAbout(i.key, policy)
	if !i.key.Budgeted() {
		fmt.Fprintln(i.stderr, "note: with no --budget they can spend any amount")
	}
	if i.loaded.PublicURL.origin == "" {
		fmt.Fprintln(i.stderr, "note: the link has this machine's own address; set METHODGATE_PUBLIC_URL to the one that others use")
	}
	fmt.Fprintln(i.stderr, "Their link is shown only this once. It works while methodgate runs:")

	summary.Secret = i.secret
	summary.Link = i.loaded.link("/", i.secret)
	return i.printSecret(summary, summary.Link, asJSON)
}
