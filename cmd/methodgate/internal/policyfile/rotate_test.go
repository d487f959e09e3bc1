package policyfile

import (
	"fmt"
	"testing"
	"time"

	"methodgate/authz"
)

func TestARotationKeepsEarlierSecretsOnlyForItsGrace(t *testing.T) {
	now := time.Now().Truncate(time.Second)
	for _, text := range []string{"keys:\n- name: a\n  role: node\n  hash: $a\n", `{"keys": [{"name": "a", "hash": "$a", "role": "node"}]}`} {
		content := []byte(expand(text))
		for i, step := range []struct {
			grace time.Duration
			want  string
		}{{48 * time.Hour, "[48h0m0s]"}, {72 * time.Hour, "[72h0m0s 48h0m0s]"}, {time.Hour, "[1h0m0s 1h0m0s 1h0m0s]"}, {0, "[]"}} {
			graceEnds := now.Add(step.grace)
			if step.grace == 0 {
				graceEnds = time.Time{}
			}
			edited, file, err := Rotate("a", authz.HashKey(fmt.Sprint(i)), graceEnds).Apply("policy", content)
			if err != nil {
				t.Fatalf("step %d: %v\n%s", i, err, content)
			}
			content = edited
			key := keysOf(t, file)[0]
			var left []time.Duration
			for _, old := range key.Previous {
				left = append(left, old.Until.Sub(now))
			}
			if fmt.Sprint(left) != step.want || key.Device != authz.HashKey("a") {
				t.Errorf("step %d: earlier secrets have %v left, want %s and the first device:\n%s", i, left, step.want, edited)
			}
		}
	}
}
