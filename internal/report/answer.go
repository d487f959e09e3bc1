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

// An Answer is one of the gateway's, on the socket.
type Answer struct {
	Method string // as in the request's decision, with its index
	Index  int
	Result Result        // empty if another answer follows
	Took   time.Duration // 0 unless this is the first answer, and its request was timed
}

// An AnswerObserver is an [Observer] of answers.
type AnswerObserver func(Answer)

// Answered passes an answer to its observer.
func (r *Reporter) Answered(answer Answer) {
	if r.OnAnswer != nil {
		r.OnAnswer(answer)
	}
}
