package main

import (
	"errors"
	"strings"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/policyfile"
	"methodgate/cmd/methodgate/internal/reload"
)

// This file loads and edits the policy file for the key commands.

// policyPath takes the value of --file.
func (p process) policyPath(file string) string {
	return policyFileOf(p.withFile(file))
}

var errNoPolicyFile = misused("name the policy file: set METHODGATE_POLICY_FILE, or give --file policy.yaml")

// keySettings returns the settings, with the policy file that a key command is about.
func (p process) keySettings(file string) (*setup, error) {
	read, _, err := readSettings(withGatewaysToken(p.withFile(file)))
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
