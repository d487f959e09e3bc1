package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/internal/authn/usertoken"
)

func (p process) tokenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "token KEY_NAME USER",
		Short: "Print a token for one user of a per-user key",
		Long: "Print a token that works wherever the key would, as that one user.\n" +
			"Run it with the sidecar's environment: it needs the gateway's token.",
		Example: "  methodgate token storefront u123\n  methodgate token storefront u123 --expires-in 10m --json",

		ValidArgsFunction: p.keyOperand,
	}
	expiresIn := cmd.Flags().String("expires-in", "1h", "how `LONG` it lasts, such as 10m, up to 1d")
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		life := parseSpan(*expiresIn)
		if life == 0 {
			return misused("--expires-in: use a number with its unit, such as 90s, 10m, 12h or 1d")
		}
		loaded, err := load(p.withFile(*file))
		if err != nil {
			return err
		}
		if loaded.PolicyFile == "" {
			return errNoPolicyFile
		}
		key, err := loaded.keyNamed(args[0])
		if err != nil {
			return err
		}
		if key.LimitsFor(authz.User{Name: args[1]}).Blocked {
			return errors.New("that user is blocked: `methodgate key show` lists the key's rules")
		}
		issued, err := usertoken.Issue(key, args[1], life, *loaded.token.Load())
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(p.stdout, issued)
		}
		_, err = fmt.Fprintln(p.stdout, issued.Token)
		return err
	}
	return cmd
}
