package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"methodgate/authz"
)

func TestASuggestionDropsTheScopesThatWereNotNeeded(t *testing.T) {
	dir := t.TempDir()
	ok(t, os.WriteFile(dir+"/policy.yaml", fmt.Appendf(nil, `keys: [{name: k, hash: '%s', scopes: [operator.admin]}]`, authz.HashKey("k")), 0o600))
	for methods, want := range map[string]string{
		"health,status":                   " --scopes operator.read",
		"chat.send,exec.approval.resolve": " --scopes operator.read,operator.write,operator.approvals",
		"config.set,status":               "",
		"plugin.of.its.own,status":        "",
	} {
		log := `{"event":"request","key":"k","meth` + "\n"
		for method := range strings.SplitSeq(methods, ",") {
			log += `{"event":"request","key":"k","method":"` + method + `","decision":"allow"}` + "\n"
		}
		var out, notes strings.Builder
		env := map[string]string{prefix + "POLICY_FILE": dir + "/policy.yaml", prefix + "PROFILE": "auto"}
		ok(t, process{env: env, stdin: strings.NewReader(log), stdout: &out, stderr: &notes}.run([]string{"key", "suggest", "k"}))
		want = "methodgate key edit k --allow " + methods + want + " --events '*'\n"
		if out.String() != want || !strings.Contains(notes.String(), "1 lines of the log could not be read") {
			t.Errorf("got %q and the notes %q, want %q and a count of 1", &out, &notes, want)
		}
	}
}
