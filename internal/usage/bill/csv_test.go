package bill

import "testing"

func TestANameStaysTextInASpreadsheet(t *testing.T) {
	for name, want := range map[string]string{
		"=1+1": "'=1+1", "+1555": "'+1555", "-2": "'-2", "@SUM(A1)": "'@SUM(A1)", "007": "'007", "\t=1": `'\t=1`, " =1": "' =1", "＝1": "'＝1",
		"x;=1": "x;'=1", "TRUE": "'TRUE", "Mar1": "'Mar1", "maria@example.com": "maria@example.com", `Zoë "Z"`: `Zoë "Z"`,
	} {
		if got := asText(name); got != want {
			t.Errorf("%q becomes %q", name, got)
		}
	}
}
