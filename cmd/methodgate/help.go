package main

import (
	"errors"
	"flag"

	"methodgate/cmd/methodgate/internal/policyfile"
)

// A help is the command whose help was asked for: an error that exits with status 0.
type help string

func (h help) Error() string { return "help for " + string(h) }

func isHelp(arg string) bool {
	return arg == "help" || arg == "-h" || arg == "-help" || arg == "--help"
}

// withHelp says whose help a command's --help asks for.
func withHelp(command string, err error) error {
	if errors.Is(err, flag.ErrHelp) {
		return help(command)
	}
	return err
}

func (h help) text() string {
	presets := "\nPresets for --for:\n" + policyfile.DescribePresets()
	switch h {
	case "key":
		return "Manage the keys in the policy file. Each command has --help.\n\n" + keyCommands + presets
	case "key add":
		return addHelp + entryFlags + fileFlag + presets
	case "key new":
		return newHelp + entryFlags + presets
	case "key list":
		return listHelp + fileFlag
	case "key rotate":
		return rotateHelp + fileFlag
	case "key revoke":
		return revokeHelp + fileFlag
	case "doctor":
		return doctorHelp
	}
	return commands + keyCommands + presets + "\nSettings, from the environment:\n" + describeSettings()
}

const commands = `methodgate authorizes every request to an OpenClaw gateway.

Usage:
  methodgate                  run the sidecar
  methodgate check            validate the settings and the policy file
  methodgate doctor [--json]  check them against the gateway, and name each fix
  methodgate explain METHOD [--role ROLE] [--scopes A,B | --key NAME] [--json]
                              show a verdict and its rule; exit 0 allowed, 1 refused
  methodgate methods [--role ROLE] [--scopes A,B | --key NAME] [--json]
                              list the methods that may be called
  methodgate healthcheck      exit 0 if the running sidecar is ready
  methodgate version
`

const keyCommands = `  methodgate key add NAME --for PRESET
                              add a key to the policy file, and print it
  methodgate key list         show the keys
  methodgate key rotate NAME  replace a key, and print the new one
  methodgate key revoke NAME  remove a key
  methodgate key new NAME --scopes A,B
                              print a key and its entry, and write nothing
`

const addHelp = `Add a key to the policy file, which is made if it is missing.
Standard output is the key alone.

Usage:    methodgate key add NAME [flags]
Example:  KEY=$(methodgate key add kiosk --for chat --agent shop --rate 20/s)

`

const newHelp = `Print a new key, and its entry to paste into the policy file.

Usage:    methodgate key new NAME [flags]
Example:  methodgate key new status-bot --scopes operator.read --allow health,status

`

const entryFlags = `  --for PRESET    start from a preset; the other flags add to it
  --scopes A,B    operator scopes, such as operator.read
  --role ROLE     operator (the default) or node
  --agent ID      reach only this agent and its sessions
  --openai        work as an OpenAI API key too
  --allow P,Q     call only these methods; a name may end in .*
  --deny P,Q      never call these
  --unlock M,N    call these guarded methods too, by exact name
  --events P,Q    hear only these events
  --rate 20/s     at most this many requests a second (s), minute (m) or hour (h)
  --expires DATE  the last day (2027-06-30), or an RFC 3339 time
`

const fileFlag = "  --file PATH     the policy file, in place of METHODGATE_POLICY_FILE\n"

const listHelp = `Show each key's role, scopes, limits and expiry. No secret is shown.

Usage:    methodgate key list [flags]
Example:  methodgate key list --json

  --json          print a JSON array, with each list in full
`

const rotateHelp = `Replace a key. It keeps its name, its settings and its device at the gateway,
and the old key stops working. Standard output is the new key alone.

Usage:    methodgate key rotate NAME [flags]
Example:  KEY=$(methodgate key rotate kiosk)

`

const revokeHelp = `Remove a key. A running sidecar closes its connections within seconds.

Usage:    methodgate key revoke NAME [flags]
Example:  methodgate key revoke kiosk

`

const doctorHelp = `Check the sidecar's settings against the gateway, and name the fix for each problem.
Run it with the sidecar's environment. It exits 0 if all is sound, and 1 if not.

Usage:    methodgate doctor [--json]
Example:  docker compose exec methodgate /methodgate doctor
`
