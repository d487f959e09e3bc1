// Methodgate is a sidecar that authorizes every request to an OpenClaw gateway.
// Run methodgate --help for its commands and settings.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
)

// A misuse is an error that exits with status 2.
type misuse struct{ error }

func misused(message string) misuse { return misuse{error: errors.New(message)} }

// errRefused exits with status 1 and no further words.
var errRefused = errors.New("refused")

// A process is what a command may touch.
type process struct {
	env            map[string]string
	stdin          io.Reader
	stdout, stderr io.Writer
}

var keyShape = regexp.MustCompile(`mg_[\w.-]{20,}`)

func main() {
	p := process{env: map[string]string{}, stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	for _, pair := range os.Environ() {
		name, value, _ := strings.Cut(pair, "=")
		p.env[name] = value
	}
	err := p.run(os.Args[1:])
	if err == nil {
		return
	}
	p.printError(err)
	if _, ok := errors.AsType[misuse](err); ok {
		os.Exit(2)
	}
	os.Exit(1)
}

func (p process) printError(err error) {
	if errors.Is(err, errRefused) {
		return
	}
	text := keyShape.ReplaceAllString(err.Error(), "mg_…") // a key may have been given in the wrong place
	for line := range strings.Lines(text) {
		fmt.Fprintln(p.stderr, "methodgate:", strings.TrimSuffix(line, "\n"))
	}
}

func (p process) warn(warning string) { fmt.Fprintln(p.stderr, "warning:", warning) }

func printJSON[T any](w io.Writer, value T) error { return json.NewEncoder(w).Encode(value) }
