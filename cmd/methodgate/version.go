package main

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// version is set by the linker where Git cannot stamp the build, as in the image.
var version string

// sourceVersion is for a build that neither the linker nor Git has stamped.
const sourceVersion = "v0.4.0"

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version
	}
	return sourceVersion
}

func (p process) versionCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Print the version", Example: "  methodgate version"}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(*cobra.Command, []string) error { return p.version(*asJSON) }
	return cmd
}

func (p process) version(asJSON bool) error {
	platform := runtime.GOOS + "/" + runtime.GOARCH
	if asJSON {
		return printJSON(p.stdout, map[string]string{"version": buildVersion(), "go": runtime.Version(), "platform": platform})
	}
	_, err := fmt.Fprintln(p.stdout, "methodgate", buildVersion(), runtime.Version(), platform)
	return err
}
