package main

import (
	"maps"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// run builds the tree of commands, and runs the one that args name.
func (p process) run(args []string) error {
	root := &cobra.Command{
		Use: "methodgate",
		Long: "methodgate stands in front of an OpenClaw gateway, and authorizes every request.\n" +
			"With no command, it runs the sidecar.",
		Example: "  methodgate invite alice --budget '$1/day'\n  methodgate\n  methodgate usage",

		SilenceErrors: true,
		SilenceUsage:  true,
	}
	showVersion := root.Flags().Bool("version", false, "print the version")
	root.RunE = func(*cobra.Command, []string) error {
		if *showVersion {
			return p.version(false)
		}
		return p.serve()
	}
	root.AddCommand(
		p.checkCommand(), p.doctorCommand(), p.explainCommand(), p.healthcheckCommand(), p.inviteCommand(),
		p.keyCommand(), p.methodsCommand(), p.purgeCommand(), p.tokenCommand(), p.topUpCommand(),
		p.usageCommand(), p.userCommand(), p.versionCommand(),
	)
	root.SetOut(p.stdout)
	root.SetErr(p.stderr)
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error { return seeHelp(cmd, err.Error()) })
	root.InitDefaultCompletionCmd()
	p.finish(root)

	root.AddCommand(&cobra.Command{ // which runs nothing, and so is a topic of help
		Use:   "settings",
		Short: "The environment variables",
		Long:  "Settings, from the environment:\n" + describeSettings(),
	})
	root.SetArgs(append([]string{}, args...)) // to cobra, nil means the process's own
	return root.Execute()
}

// finish gives a command, and all below it, what they have in common.
func (p process) finish(cmd *cobra.Command) {
	if cmd.Args == nil {
		cmd.Args = checkOperands
	}
	if cmd.RunE == nil {
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return seeHelp(cmd, "expected a command") }
	}
	if cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if kind := flag.Value.Type(); kind != "bool" && kind != "stringArray" {
			flag.Value = &singleValue{Value: flag.Value, name: flag.Name, warn: p.warn}
		}
	})
	for _, child := range cmd.Commands() {
		p.finish(child)
	}
}

// checkOperands expects as many as the command's usage line names.
func checkOperands(cmd *cobra.Command, args []string) error {
	use, _, takesMore := strings.Cut(cmd.Use, " [")
	names := strings.Fields(use)[1:]
	switch {
	case len(args) == len(names), takesMore && len(args) > len(names):
		return nil
	case cmd.HasSubCommands():
		cmd.SuggestionsMinimumDistance = 2
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			return misused("unknown command; did you mean " + cmd.CommandPath() + " " + near[0] + "?")
		}
		return seeHelp(cmd, "unknown command")
	case len(names) == 0:
		return seeHelp(cmd, "unexpected argument")
	}
	return seeHelp(cmd, "expected one "+strings.Join(names, " and one "))
}

func seeHelp(cmd *cobra.Command, problem string) error {
	return misused(problem + "; see " + cmd.CommandPath() + " --help")
}

// A singleValue warns when its flag is given twice.
type singleValue struct {
	pflag.Value
	name  string
	warn  func(string)
	given bool
}

func (s *singleValue) Set(text string) error {
	if s.given {
		s.warn("--" + s.name + " takes one value, so only the last one counts")
	}
	s.given = true
	return s.Value.Set(text)
}

func jsonFlag(cmd *cobra.Command) *bool { return cmd.Flags().Bool("json", false, "print JSON") }

func fileFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("file", "", "the `PATH` of the policy file, in place of METHODGATE_POLICY_FILE")
}

// withFile returns the environment as --file changes it.
func (p process) withFile(path string) map[string]string {
	environ := maps.Clone(p.env)
	if path != "" {
		environ[prefix+"POLICY_FILE"] = path
	}
	return environ
}
