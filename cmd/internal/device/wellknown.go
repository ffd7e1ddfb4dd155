package device

import "strings"

// PublicCA is a CA that can be given by a short name.
type PublicCA struct {
	Name      string
	Directory string
	// EABAdvice says where to get the key for external account binding. It is empty if the CA needs none.
	EABAdvice string
}

// PublicCAs lists the CAs that have a short name.
func PublicCAs() []PublicCA {
	return []PublicCA{
		{Name: "letsencrypt", Directory: "https://acme-v02.api.letsencrypt.org/directory"},
		{Name: "letsencrypt-staging", Directory: "https://acme-staging-v02.api.letsencrypt.org/directory"},
		{
			Name:      "zerossl",
			Directory: "https://acme.zerossl.com/v2/DV90",
			EABAdvice: "generate EAB credentials in the Developer section of your ZeroSSL account",
		},
		{
			Name:      "google",
			Directory: "https://dv.acme-v02.api.pki.goog/directory",
			EABAdvice: "run: gcloud publicca external-account-keys create (the key works once, and for seven days)",
		},
		{
			Name:      "google-staging",
			Directory: "https://dv.acme-v02.test-api.pki.goog/directory",
			EABAdvice: "point gcloud at the Public CA staging endpoint, and run: gcloud publicca external-account-keys create",
		},
	}
}

// KnownCA returns the directory URL of the CA with a short name, such as "letsencrypt".
func KnownCA(name string) (directory string, ok bool) {
	for _, ca := range PublicCAs() {
		if strings.EqualFold(ca.Name, strings.TrimSpace(name)) {
			return ca.Directory, true
		}
	}
	return "", false
}

// KnownCANames lists the names that KnownCA knows.
func KnownCANames() []string {
	var names []string
	for _, ca := range PublicCAs() {
		names = append(names, ca.Name)
	}
	return names
}

// PublicCAAt returns the public CA with a directory URL.
func PublicCAAt(directory string) (PublicCA, bool) {
	for _, ca := range PublicCAs() {
		if ca.Directory == directory {
			return ca, true
		}
	}
	return PublicCA{}, false
}
