package report

import "time"

// A Result is how the gateway has answered a request: [OK], or one of its error codes. There are only a few, so one can label a metric.
type Result string

// The results that are no code of the gateway's.
const (
	OK         Result = "ok"
	OtherError Result = "other"
	Unanswered Result = "unknown" // the connection ended first, or had too many requests open to follow this one
)

// ResultOf takes an error's code.
func ResultOf(code []byte) Result {
	known := [...]Result{"INVALID_REQUEST", "UNAVAILABLE", "FORBIDDEN", "NOT_LINKED", "NOT_PAIRED", "AGENT_TIMEOUT", "APPROVAL_NOT_FOUND"}
	for _, result := range known {
		if string(result) == string(code) {
			return result
		}
	}
	return OtherError
}

// Answers are some of the gateway's on the socket, in a row, with the same method and result.
type Answers struct {
	Method string // as in the request's decision, with its index
	Index  int
	Result Result // empty if each is followed by another answer
	Count  int
	Took   time.Duration // for the first of them; 0 unless its request was timed and had not been answered
}

// An AnswerObserver is an [Observer] of answers.
type AnswerObserver func(Answers)

// Answered passes answers to their observer.
func (r *Reporter) Answered(answers Answers) {
	if r.OnAnswer != nil {
		r.OnAnswer(answers)
	}
}
