package quota

import (
	"errors"
	"math/big"
	"regexp"
	"strings"
)

// A quantity is a budget or a rate as someone has typed it: so much in a period.
type quantity struct {
	amount *big.Rat // above 0
	unit   string   // usd, tokens, requests, or empty if none is given
	period string   // as written
}

// quantitySyntax has these groups: a sign before the number, the number, its multiple, its unit, and the period.
var quantitySyntax = regexp.MustCompile(`^(\$|us\$|usd)? ?(\d[\d,_]*(?:\.\d+)?(?:e\d\d?)?) ?([kmb]?) ?` +
	`(\$|usd|dollars?|tokens?|requests?|reqs?)?(?:(?: ?/ ?| per | an? )([a-z]+))?$`)

var (
	wellGrouped   = regexp.MustCompile(`^(\d+|[1-9]\d{0,2}((,\d{3})+|(_\d{3})+))([.e][\de]+)?$`)
	pointAsComma  = regexp.MustCompile(`^[1-9]\d{0,2}\.\d\d0$`) // 1.500 is one and a half here, and 1500 elsewhere
	otherCurrency = regexp.MustCompile(`[\p{Sc}]|(^|[^a-z])` +
		`(eur|euros?|gbp|chf|jpy|cny|inr|cad|aud|nzd|sek|nok|dkk|pln|brl|cents?)([^a-z]|$)`)

	// A shell makes $5 nothing, $10 a 0, $1.50 a .50, and $0 its own name.
	eatenByShell = regexp.MustCompile(`^(0*|[.,][\d,.]+|\S*sh\.\d+) ?(/|per )`)
)

// parseQuantity's errors name the cause, and never repeat the text.
func parseQuantity(text string) (quantity, error) {
	text = strings.ToLower(strings.Join(strings.Fields(text), " "))
	parts := quantitySyntax.FindStringSubmatch(text)
	switch {
	case eatenByShell.MatchString(text):
		return quantity{}, errors.New("it has no amount above 0; if a shell has eaten its $, put it in single quotes, as in '$5/month'")
	case parts == nil && (otherCurrency.MatchString(strings.ReplaceAll(text, "$", "")) || strings.Index(text, "$") > 0):
		return quantity{}, errors.New("the gateway reports costs only in US dollars")
	case parts == nil:
		return quantity{}, errors.New("it is no amount in a period")
	case !wellGrouped.MatchString(parts[2]):
		return quantity{}, errors.New("a comma groups thousands here, and decimals take a point")
	case parts[3] == "" && pointAsComma.MatchString(parts[2]):
		return quantity{}, errors.New("its point could be meant to group thousands: write it without the point, or without the last 0")
	case parts[5] == "":
		return quantity{}, errors.New("it has no period")
	}
	amount, _ := new(big.Rat).SetString(strings.NewReplacer(",", "", "_", "").Replace(parts[2])) // the syntax is a part of Rat's
	multiple := map[string]int64{"": 1, "k": 1e3, "m": 1e6, "b": 1e9}[parts[3]]
	parsed := quantity{amount: amount.Mul(amount, big.NewRat(multiple, 1)), unit: unitOf(parts[4]), period: parts[5]}
	if parts[1] != "" {
		if parsed.unit != "" && parsed.unit != "usd" {
			return quantity{}, errors.New("it has two units")
		}
		parsed.unit = "usd"
	}
	if amount.Sign() == 0 {
		return quantity{}, errors.New("it has no amount above 0")
	}
	return parsed, nil
}

func unitOf(word string) string {
	switch {
	case word == "":
		return ""
	case strings.HasPrefix(word, "token"):
		return "tokens"
	case strings.HasPrefix(word, "req"):
		return "requests"
	}
	return "usd"
}

// count returns the amount in the given parts of its unit, unless that is a fraction or over most.
func (q quantity) count(parts, most int64) (int64, error) {
	scaled := new(big.Rat).Mul(q.amount, big.NewRat(parts, 1))
	if !scaled.IsInt() {
		return 0, errors.New("it has too many decimals")
	}
	if !scaled.Num().IsInt64() || scaled.Num().Int64() > most {
		return 0, errors.New("it is too large")
	}
	return scaled.Num().Int64(), nil
}
