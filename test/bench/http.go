package main

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"time"
)

// This file has both ends of the loads on the OpenAI routes.

// completion returns a whole request.
func (l load) completion() []byte {
	body := padded(`{"model":"openclaw","messages":[{"role":"user","content":"`, english, `"}]}`, l.size)
	const head = "POST /v1/chat/completions HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer " + key + "\r\n"
	return fmt.Appendf(nil, head+"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
}

// readCompletion reads one answer.
func readCompletion(in *bufio.Reader) error {
	resp, err := http.ReadResponse(in, nil)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("the answer is %s", resp.Status)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

// serveCompletions takes a moment over each, so that several are in flight as they are at a gateway.
func (u *upstream) serveCompletions(peer *wire) error {
	body := padded(`{"choices":[{"message":{"content":"`, english, `"}}]}`, smallSize)
	answer := fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
	for {
		request, err := http.ReadRequest(peer.in)
		if err != nil {
			return err
		}
		if _, err := io.Copy(io.Discard, request.Body); err != nil {
			return err
		}
		time.Sleep(time.Millisecond)
		u.requests.Add(1)
		if _, err := peer.Write(answer); err != nil || request.Close {
			return err
		}
	}
}
