package notify

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"methodgate/internal/report/health"
	"methodgate/internal/usage/store"
)

// OfCondition returns the message for the beginning or the end of one.
func OfCondition(condition health.Condition, holds bool) Message {
	if holds {
		return Message{Text: "methodgate: " + condition.Message(), Event: "condition", Condition: condition, State: "began"}
	}
	text := "methodgate: this has ended: " + condition.Message()
	return Message{Text: text, Event: "condition", Condition: condition, State: "ended"}
}

// OfBudget returns the message for a budget that has reached a level. user is empty for a key's own.
func OfBudget(key, user string, level store.Level, status store.BudgetStatus) Message {
	message := Message{Event: "budget", Key: key, User: user, Percent: level, Period: status.Budget.Per, Renews: status.Renews.UTC()}
	message.Unit = "tokens"
	message.Spent = json.Number(strconv.FormatInt(status.Spent.Tokens, 10))
	message.Budget = json.Number(strconv.FormatInt(status.Budget.Tokens, 10))
	if status.Budget.Cost > 0 {
		message.Unit = "usd"
		message.Spent = json.Number(status.Spent.Cost.Decimal())
		message.Budget = json.Number(status.Budget.Cost.Decimal())
	}

	who := "the key " + inert(key)
	if user != "" {
		who = "the user " + inert(user) + " of " + who
	}
	const text = "methodgate: %s has spent %d%% of a budget: %s. It renews on %s."
	message.Text = fmt.Sprintf(text, who, level, status, status.Renews.Format("2 January at 15:04 MST"))
	return message
}

// inert returns a name as code, in which no chat finds a mention, a link or markup. Each ASCII
// sign that could start one becomes a sign that looks like it.
func inert(name string) string {
	const fullWidth = '！' - '!'
	return "`" + strings.Map(func(r rune) rune {
		switch {
		case unicode.IsLetter(r), unicode.IsDigit(r), unicode.IsMark(r), strings.ContainsRune(" -_+'", r):
			return r
		case r == '.':
			return '·'
		case r > ' ' && r < unicode.MaxASCII:
			return r + fullWidth
		}
		return unicode.ReplacementChar
	}, name) + "`"
}
