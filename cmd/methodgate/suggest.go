package main

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/audit"
)

func (p process) keySuggestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "suggest NAME [FILE...]",
		Short: "Print the command that narrows a key to what it was seen to call",
		Long: "Read audit logs that were written with METHODGATE_AUDIT=all, or standard input, and print a key edit line.\n" +
			"Standard output is that line alone. It never gives the key a method that it lacks now.",
		Example: "  methodgate key suggest status-bot audit.log\n  journalctl -u methodgate | methodgate key suggest status-bot",
	}
	file := fileFlag(cmd)
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return p.keyOperand(cmd, args, typed)
	}
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		loaded, key, err := p.loadKey(*file, args[0])
		if err != nil {
			return err
		}
		calls := audit.NewCalls(key.Name)
		if err := p.readLogs(calls, args[1:]); err != nil {
			return err
		}
		asked := query{policy: loaded.policy.Load(), who: principalOf(key)}
		methods, err := p.methodsToKeep(asked, calls)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintln(p.stdout, p.editLine(key, methods, scopesFor(asked, methods), *file))
		return err
	}
	return cmd
}

func (p process) readLogs(calls *audit.Calls, paths []string) error {
	if len(paths) == 0 {
		paths = []string{"-"}
	}
	for _, path := range paths {
		if err := p.readLog(calls, path); err != nil {
			return fmt.Errorf("cannot read the log: %w", err)
		}
	}
	return nil
}

func (p process) readLog(calls *audit.Calls, path string) error {
	if path == "-" {
		return calls.Read(p.stdin)
	}
	log, err := os.Open(path)
	if err != nil {
		return err
	}
	defer log.Close()
	return calls.Read(log)
}

// methodsToKeep returns what the key was allowed and still is, and reports the rest. Anybody may have
// written a line of a log, so the policy has the last word.
func (p process) methodsToKeep(key query, calls *audit.Calls) (kept []string, err error) {
	var dropped []string
	for _, method := range slices.Sorted(maps.Keys(calls.Allowed)) {
		_, malformed := authz.ParsePattern(method)
		if malformed == nil && !strings.Contains(method, "*") && key.decideIfAdvertised(method, nil).Allow {
			kept = append(kept, method)
		} else {
			dropped = append(dropped, method)
		}
	}
	refused := slices.DeleteFunc(slices.Sorted(maps.Keys(calls.Refused)), func(method string) bool { return calls.Allowed[method] })
	p.listApart("refused, and left out", refused)
	p.listApart("left out, since the key may not call them now or no list can name them", dropped)
	if calls.Unread > 0 {
		p.warn(fmt.Sprintf("%d lines of the log could not be read, so a method may be missing", calls.Unread))
	}
	if calls.Overflowed {
		p.warn("the log has more names of methods than are kept, so some are missing")
	}
	if calls.Unnamed > 0 {
		const text = "%d of its HTTP requests are in an older log, which does not name their method: " +
			"add chat.send and models.list for the OpenAI routes, and assistant.media.get for the Control UI"
		p.warn(fmt.Sprintf(text, calls.Unnamed))
	}
	switch {
	case calls.Lines == 0:
		return nil, errors.New("this has no line of an audit log, which the sidecar writes to standard output with METHODGATE_AUDIT=all")
	case calls.AllowedLines == 0:
		return nil, errors.New("the log holds only refusals and changes: run the sidecar with METHODGATE_AUDIT=all, and use the key")
	case len(kept) == 0:
		return nil, errors.New("the log has no allowed call by this key")
	}
	return kept, nil
}

// scopesFor returns the fewest of a key's scopes with which it can call the methods. It keeps operator.read,
// which events need. It keeps them all if the gateway alone knows what one of the methods needs.
func scopesFor(asked query, methods []string) authz.Scopes {
	held := asked.who.Key.Scopes
	allows := func(scopes authz.Scopes, method string) bool {
		narrowed := *asked.who.Key
		narrowed.Scopes = scopes
		return asked.policy.Decide(principalOf(&narrowed), []byte(method)).Reason == authz.Allowed
	}
	needed := held.Implied() & authz.Read
	for _, method := range methods {
		candidates := []authz.Scopes{0, authz.Approvals, authz.Pairing, authz.Questions, authz.TalkSecrets, authz.Write, authz.Admin}
		i := slices.IndexFunc(candidates, func(more authz.Scopes) bool { return more&^held.Implied() == 0 && allows(needed|more, method) })
		if i < 0 {
			return held
		}
		needed |= candidates[i]
	}
	if needed == 0 || needed.Implied() == held.Implied() {
		return held
	}
	return needed
}

func (p process) listApart(title string, methods []string) {
	const most = 50
	var quoted []string
	for _, method := range methods[:min(len(methods), most)] {
		quoted = append(quoted, strconv.QuoteToASCII(method))
	}
	if len(methods) > most {
		quoted = append(quoted, fmt.Sprintf("and %d more", len(methods)-most))
	}
	if len(quoted) > 0 {
		fmt.Fprintf(p.stderr, "%s: %s\n", title, strings.Join(quoted, ", "))
	}
}

func (p process) editLine(key *authz.Key, methods []string, scopes authz.Scopes, file string) string {
	flags := []string{"--allow", strings.Join(methods, ",")}
	if scopes != key.Scopes {
		flags = append(flags, "--scopes", scopes.String())
		fmt.Fprintln(p.stderr, "note: the gateway wants more scopes for some params and events, which no log shows; try the client")
	}
	if !key.FiltersEvents() { // an allow list alone would silence them
		flags = append(flags, "--events", "*")
		fmt.Fprintln(p.stderr, "note: the log has no events, so the key still receives them all; put those that it needs in place of '*'")
	}
	if file != "" {
		flags = append(flags, "--file", file)
	}
	return commandLine("key edit", key.Name, flags...)
}
