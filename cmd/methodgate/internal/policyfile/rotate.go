package policyfile

import (
	"encoding/hex"
	"errors"
	"regexp"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"methodgate/authz"
)

var hexDigest = regexp.MustCompile(`[[:xdigit:]]{64}`)

// Rotate gives a key a new hash. The first one stays as its device. The present secret, and each earlier one
// that still works, does so until graceEnds at the latest. If that is zero, they all end at once.
func Rotate(name string, hash authz.Hash, graceEnds time.Time) Edit {
	return Edit{change: func(doc *document) error {
		entry, err := doc.findToChange(name)
		if err != nil {
			return err
		}
		if _, shared := member(entry, "shared_token"); shared != nil && strings.EqualFold(shared.Value, "true") {
			return errors.New("that key is the gateway's own token: give its clients keys of their own, and then revoke it")
		}
		field, value := member(entry, "hash")
		if value == nil {
			return errLayout
		}
		at := hexDigest.FindStringIndex(doc.text[doc.start(value):])
		if at == nil {
			return errLayout
		}
		from := doc.start(value) + at[0]
		to := doc.start(value) + at[1]
		doc.replace(from, to, strings.TrimPrefix(hash.String(), "sha256:"))
		old, _ := hex.DecodeString(doc.text[from:to]) // cannot fail
		hasDevice, _ := member(entry, "device")
		device := scalar(authz.Hash(old).DeviceText())
		switch {
		case hasDevice != nil:
		case isFlow(entry):
			doc.replace(doc.end(value), doc.end(value), doc.separator(field)+`"device": `+flow(device))
		default:
			doc.insertLines(doc.lastLine(value), strings.Repeat(" ", field.Column-1)+"device: "+flow(device)+"\n")
		}
		doc.setFields(entry, Entry{previousSecrets(entry, authz.Secret{Hash: authz.Hash(old), Until: graceEnds})})
		if hasDevice == nil {
			entry.Content = slices.Insert(entry.Content, slices.Index(entry.Content, value)+1, scalar("device"), device)
		}
		value.Value = hash.String()
		return nil
	}}
}

// previousSecrets returns the field previous as it is to be, once latest has been replaced.
func previousSecrets(entry *yaml.Node, latest authz.Secret) Field {
	if latest.Until.IsZero() {
		return Field{Name: "previous"}
	}
	kept := []string{latest.String()}
	if _, earlier := member(entry, "previous"); earlier != nil {
		for _, item := range descendants(earlier) {
			if secret, err := authz.ParseSecret(item.Value); err == nil && time.Now().Before(secret.Until) {
				secret.Until = slices.MinFunc([]time.Time{secret.Until, latest.Until}, time.Time.Compare)
				kept = append(kept, secret.String())
			}
		}
	}
	return List("previous", kept)
}
