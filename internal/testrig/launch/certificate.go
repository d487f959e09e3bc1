package launch

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net/http/httptest"
	"os"
)

// WriteCertificate saves httptest's certificate for 127.0.0.1 with its key, and
// returns a client's config that trusts it.
func WriteCertificate(path string) (*tls.Config, error) {
	donor := httptest.NewTLSServer(nil)
	defer donor.Close()
	der, err := x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey)
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw})
	text = append(text, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})...)
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1", MinVersion: tls.VersionTLS13}
	config.RootCAs.AddCert(donor.Certificate())
	return config, errors.Join(err, os.WriteFile(path, text, 0o600))
}
