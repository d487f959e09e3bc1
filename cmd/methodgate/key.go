package main

import (
	"cmp"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"net"
	"regexp"
	"time"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/policyfile"
)

func (p process) key(args []string) error {
	if len(args) == 0 {
		return misuse{
			error: errors.New("expected methodgate key add, list, rotate, revoke or new; see methodgate key --help"),
		}
	}
	command := args[0]
	args = args[1:]
	run, known := map[string]func([]string) error{"add": p.addKey, "list": p.listKeys, "rotate": p.rotateKey, "revoke": p.revokeKey, "new": p.newKey}[command]
	switch {
	case known:
		return withHelp("key "+command, run(args))
	case isHelp(command):
		return help("key")
	}
	return misuse{error: errors.New("unknown key command: use add, list, rotate, revoke or new")}
}

func randomKey() string {
	var random [32]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	return authz.FormatKey(random)
}

// parseEntry makes a key and its entry from the flags of add and new.
func (p process) parseEntry(flags *flag.FlagSet, args []string) (key string, entry policyfile.Entry, err error) {
	for name, list := range map[string]**[]string{"scopes": &entry.Scopes, "allow": &entry.Allow, "deny": &entry.Deny, "events": &entry.Events, "unlock": &entry.Unlock} {
		flags.Func(name, "", func(text string) error {
			*list = new(append(split(""), append(*cmp.Or(*list, new([]string)), split(text)...)...))
			return nil
		})
	}
	preset := ""
	for name, field := range map[string]*string{"role": &entry.Role, "rate": &entry.Rate, "expires": &entry.Expires} {
		flags.StringVar(field, name, "", "")
	}
	for name, field := range map[string]*string{"agent": &entry.Agent, "for": &preset} {
		flags.Func(name, "", func(text string) error {
			*field = text
			if text == "" { // such as an unset shell variable, which must not mean every agent
				return errors.New("it is empty")
			}
			return nil
		})
	}
	flags.BoolVar(&entry.OpenAI, "openai", false, "")
	entry.Name, err = parseFlags(flags, args, "NAME")
	if err != nil {
		return "", entry, err
	}
	warning := ""
	if preset != "" {
		entry, warning, err = entry.WithPreset(preset)
		if err != nil {
			return "", entry, misuse{error: err}
		} else if warning != "" {
			p.warn(warning)
		}
	}
	if entry.Scopes == nil && entry.Role != string(authz.Node) {
		return "", entry, misuse{
			error: errors.New("say what the key is for; for example --for chat, or --scopes operator.read"),
		}
	}
	key = randomKey()
	entry.Hash = authz.HashKey(key).String()
	// The policy file's own parser judges the flags, so the entry is sure to load.
	if _, err := authz.ParseFile("", []byte(entry.File())); err != nil {
		return "", entry, misuse{error: errors.New(regexp.MustCompile(`^:\d+: `).ReplaceAllString(err.Error(), ""))}
	}
	return key, entry, nil
}

// newKey prints a key and its entry, and writes nothing.
func (p process) newKey(args []string) error {
	key, entry, err := p.parseEntry(newFlags(), args)
	if err == nil {
		_, err = fmt.Fprintf(p.stdout, "The key, shown only this once:\n\n  %s\n\nIts entry for the policy file:\n\n%s", key,
			entry.File())
	}
	return err
}

// keySettings returns the settings, with the policy file that a key command is about.
func (p process) keySettings(file string) (*setup, error) {
	loaded := new(setup)
	err := error(nil)
	loaded.settings, _, err = readSettings(p.env)
	if err != nil {
		return nil, err
	}
	loaded.PolicyFile = cmp.Or(file, loaded.PolicyFile)
	if loaded.PolicyFile == "" {
		return nil, misuse{error: errors.New("name the policy file: set METHODGATE_POLICY_FILE, or give --file policy.yaml")}
	}
	return loaded, nil
}

func (p process) editKeys(path string, edit policyfile.Edit) (*setup, error) {
	s, err := p.keySettings(path)
	if err != nil {
		return nil, err
	}
	file, err := edit.Save(s.PolicyFile)
	if err != nil {
		return nil, err
	}
	return s, s.setPolicy(file)
}

func (p process) addKey(args []string) error {
	flags := newFlags()
	file := flags.String("file", "", "")
	key, entry, err := p.parseEntry(flags, args)
	if err != nil {
		return err
	}
	s, err := p.editKeys(*file, policyfile.Add(entry))
	if err != nil {
		return err
	}
	return p.showKey(s, key, "Added the key %q to %s.\n")
}

func (p process) rotateKey(args []string) error {
	flags := newFlags()
	file := flags.String("file", "", "")
	name, err := parseFlags(flags, args, "NAME")
	if err != nil {
		return err
	}
	key := randomKey()
	s, err := p.editKeys(*file, policyfile.Rotate(name, authz.HashKey(key)))
	if err != nil {
		return err
	}
	return p.showKey(s, key, "Replaced the key %q in %s. The old one stops working when the sidecar reads the file.\n")
}

func (p process) revokeKey(args []string) error {
	flags := newFlags()
	file := flags.String("file", "", "")
	name, err := parseFlags(flags, args, "NAME")
	if err != nil {
		return err
	}
	s, err := p.editKeys(*file, policyfile.Revoke(name))
	if err == nil {
		fmt.Fprintf(p.stderr, "Removed the key %q from %s. Its connections close when the sidecar reads the file.\n", name,
			s.PolicyFile)
	}
	return err
}

// showKey prints the key alone on standard output, and the rest on standard error.
func (p process) showKey(s *setup, key, headline string) error {
	policy := s.policy.Load()
	k := policy.Key(authz.HashKey(key))
	fmt.Fprintf(p.stderr, headline, k.Name, s.PolicyFile)
	fmt.Fprint(p.stderr, summarize(k, time.Now()).describe(), s.keyUsage(k))
	for _, warning := range policy.KeyWarnings(k, time.Now()) {
		p.warn(warning)
	}
	_, err := fmt.Fprintln(p.stdout, key)
	return err
}

func (s *settings) keyUsage(key *authz.Key) string {
	socket := "ws://" + s.Listen.dialable()
	web := "http://" + s.Listen.dialable()
	if s.TLSCertFile != "" {
		socket = "wss://" + s.Listen.dialable()
		web = "https://" + s.Listen.dialable()
	}
	text := "The key is shown only this once. Use it in place of the gateway's token:\n"
	switch {
	case key.Role == authz.Node:
		host, port, _ := net.SplitHostPort(s.Listen.dialable())
		return text + "  OPENCLAW_GATEWAY_TOKEN=KEY openclaw node run --host " + host + " --port " + port + "\n"
	case key.Hears([]byte("chat")) && key.Scopes.Implied()&authz.Write != 0:
		text += "  openclaw tui --url " + socket + " --token KEY\n"
	default:
		text += "  openclaw gateway call " + authz.WhoAmI + " --url " + socket + " --token KEY\n"
	}
	if !key.Confined() || key.Hears([]byte("chat")) {
		text += "  " + web + string(s.BasePath) + "/#token=KEY in a browser\n"
	}
	if key.OpenAI {
		text += "  OPENAI_BASE_URL=" + web + "/v1 OPENAI_API_KEY=KEY, with the model openclaw\n"
	}
	return text
}
