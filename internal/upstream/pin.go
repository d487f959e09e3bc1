package upstream

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
)

// A Fingerprint is the SHA-256 of a certificate.
type Fingerprint [sha256.Size]byte

// ParseFingerprint reads hex in either case, with or without colons or a leading "sha256:".
func ParseFingerprint(text string) (Fingerprint, error) {
	sum, err := hex.DecodeString(strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(text), "sha256:"), ":", ""))
	if err != nil || len(sum) != sha256.Size {
		return Fingerprint{}, errors.New("use the certificate's SHA-256: 64 hex digits, with or without colons")
	}
	return Fingerprint(sum), nil
}

// Pin makes config accept that one certificate, whatever its name and issuer.
func (f Fingerprint) Pin(config *tls.Config) {
	config.InsecureSkipVerify = true // VerifyConnection takes its place, on resumed sessions too
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if met := Fingerprint(sha256.Sum256(state.PeerCertificates[0].Raw)); met != f {
			err := fmt.Errorf("the gateway's certificate has the fingerprint %x, not the one in METHODGATE_UPSTREAM_FINGERPRINT", met[:])
			return &tls.CertificateVerificationError{Err: err}
		}
		return nil
	}
}
