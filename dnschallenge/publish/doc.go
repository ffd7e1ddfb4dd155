// Package publish has the ways to answer a challenge other than the token service. Each is an acme.Publisher.
//
// [DNS] writes TXT records through a [Provider], such as [RFC2136], and waits for the name servers.
// [Webroot] and [Listener] answer over HTTP or TLS.
package publish
