package main

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"strings"
)

// This file has the settings whose defaults depend on the rest of the environment.

// gatewayTokenVariable is the gateway's own name for its token.
const gatewayTokenVariable = "OPENCLAW_GATEWAY_TOKEN"

// userFolder follows the XDG Base Directory Specification. It returns "" for a service, which has no home, or the root.
func userFolder(environ map[string]string, variable, inHome string) string {
	if base := environ[variable]; filepath.IsAbs(base) {
		return filepath.Join(base, "methodgate")
	}
	if home := environ["HOME"]; filepath.IsAbs(home) && home != "/" {
		return filepath.Join(home, inHome, "methodgate")
	}
	return ""
}

func defaultStateDir(environ map[string]string) string {
	return cmp.Or(userFolder(environ, "XDG_STATE_HOME", ".local/state"), "/var/lib/methodgate")
}

// defaultPolicyFile need not exist. It is empty for a user with no home.
func defaultPolicyFile(environ map[string]string) string {
	if folder := userFolder(environ, "XDG_CONFIG_HOME", ".config"); folder != "" {
		return filepath.Join(folder, "policy.yaml")
	}
	return ""
}

// policyFileOf returns the file that the environment names, which may be none, or else the default if that is there.
// A link that leads nowhere is there, so that it gives an error and not a sidecar with no rules.
func policyFileOf(environ map[string]string) string {
	if named, isSet := environ[prefix+"POLICY_FILE"]; isSet {
		return strings.TrimSpace(named)
	}
	if _, err := os.Lstat(defaultPolicyFile(environ)); err != nil {
		return ""
	}
	return defaultPolicyFile(environ)
}

// withGatewaysToken returns the environment with the gateway's own variable as our token, unless one of ours is set.
func withGatewaysToken(environ map[string]string) map[string]string {
	token := strings.TrimSpace(environ[gatewayTokenVariable])
	_, hasOurs := environ[prefix+"UPSTREAM_TOKEN"]
	if token == "" || hasOurs || strings.TrimSpace(environ[prefix+"UPSTREAM_TOKEN_FILE"]) != "" {
		return environ
	}
	environ = maps.Clone(environ)
	environ[prefix+"UPSTREAM_TOKEN"] = token
	return environ
}
