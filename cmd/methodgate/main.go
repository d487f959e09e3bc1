// Methodgate is a sidecar that authorizes every request to an OpenClaw gateway.
// Run methodgate --help for its commands and settings.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
)

// version is set by the linker in a release build.
var version string

// sourceVersion is for a build that neither the linker nor Git has stamped.
const sourceVersion = "v0.2.0"

// A misuse is an error that exits with status 2.
type misuse struct{ error }

// errRefused exits with status 1 and no further words.
var errRefused = errors.New("refused")

// A process is what a command may touch.
type process struct {
	env            map[string]string
	stdout, stderr io.Writer
}

func main() {
	p := process{env: map[string]string{}, stdout: os.Stdout, stderr: os.Stderr}
	for _, pair := range os.Environ() {
		name, value, _ := strings.Cut(pair, "=")
		p.env[name] = value
	}
	err := p.run(os.Args[1:])
	if topic, ok := errors.AsType[help](withHelp("", err)); ok {
		fmt.Fprint(p.stdout, topic.text())
		return
	}
	if err == nil {
		return
	}
	if !errors.Is(err, errRefused) {
		for line := range strings.Lines(err.Error()) {
			fmt.Fprintln(p.stderr, "methodgate:", strings.TrimSuffix(line, "\n"))
		}
	}
	if _, ok := errors.AsType[misuse](err); ok {
		os.Exit(2)
	}
	os.Exit(1)
}

func (p process) run(args []string) error {
	if len(args) == 0 {
		return p.serve()
	}
	command := args[0]
	args = args[1:]
	plain := func(run func() error) error {
		if _, err := parseFlags(newFlags(), args, ""); err != nil {
			return err
		}
		return run()
	}
	if isHelp(command) {
		return flag.ErrHelp
	}
	switch command {
	case "doctor":
		return withHelp(command, p.doctor(args))
	case "version", "--version":
		return plain(p.version)
	case "check":
		return plain(p.check)
	case "healthcheck":
		return plain(p.healthcheck)
	case "explain":
		return p.explain(args)
	case "methods":
		return p.methods(args)
	case "key":
		return p.key(args)
	}
	return misuse{error: errors.New("unknown command; settings come from the environment: see methodgate --help")}
}

func (p process) warn(warning string) { fmt.Fprintln(p.stderr, "warning:", warning) }

func newFlags() *flag.FlagSet {
	flags := flag.NewFlagSet("methodgate", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	return flags
}

// parseFlags takes flags on either side of one operand, which it returns. With
// no name for an operand, it takes none.
func parseFlags(flags *flag.FlagSet, args []string, operandName string) (string, error) {
	var operands []string
	for {
		if err := flags.Parse(args); errors.Is(err, flag.ErrHelp) {
			return "", err
		} else if err != nil {
			return "", misuse{error: fmt.Errorf("%w; see methodgate --help", err)}
		}
		if flags.NArg() == 0 {
			break
		}
		operands = append(operands, flags.Arg(0))
		args = flags.Args()[1:]
	}
	switch {
	case operandName == "" && len(operands) == 0:
		return "", nil
	case operandName == "":
		return "", misuse{error: errors.New("unexpected argument; see methodgate --help")}
	case len(operands) != 1:
		return "", misuse{error: fmt.Errorf("expected one %s; see methodgate --help", operandName)}
	}
	return operands[0], nil
}

func (p process) version() error {
	_, err := fmt.Fprintf(p.stdout, "methodgate %s %s %s/%s\n", buildVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version
	}
	return sourceVersion
}
