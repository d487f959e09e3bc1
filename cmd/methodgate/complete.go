package main

import (
	"github.com/spf13/cobra"

	"methodgate/cmd/methodgate/internal/policyfile"
)

// This file has what a shell's completion offers beyond commands and flags.

func completeFlag(cmd *cobra.Command, name string, complete cobra.CompletionFunc) {
	_ = cmd.RegisterFlagCompletionFunc(name, complete) // it fails only for a flag that does not exist
}

func oneOfWords(words ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)
}

func presetNames() cobra.CompletionFunc {
	var names []string
	for _, preset := range policyfile.Presets() {
		names = append(names, cobra.CompletionWithDesc(preset.Name, preset.Purpose))
	}
	return oneOfWords(names...)
}

// keyNames offers the keys of the policy file, and nothing if that cannot be read.
func (p process) keyNames(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
	var names []string
	if loaded, err := p.loadKeys(cmd.Flag("file").Value.String()); err == nil {
		for key := range loaded.policy.Load().Keys() {
			names = append(names, key.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// keyOperand is keyNames for a command's first operand.
func (p process) keyOperand(cmd *cobra.Command, args []string, start string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return p.keyNames(cmd, args, start)
}

// methodOperand offers the methods that the policy names.
func (p process) methodOperand(cmd *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
	loaded, err := loadPolicy(p.withFile(cmd.Flag("file").Value.String()))
	if err != nil || len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return loaded.policy.Load().Methods(), cobra.ShellCompDirectiveNoFileComp
}
