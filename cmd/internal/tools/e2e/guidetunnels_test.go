package e2e

import (
	"strings"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

// The server's addresses inside the two tunnels. The client has no route to either but through a tunnel.
const (
	openVPNServer    = "198.51.100.1"
	strongSwanServer = "203.0.113.1"
)

// twoHosts links the machine to the network namespace "client", and starts strongSwan on the machine.
// Both hosts do ESP in user space, since not every kernel has it.
const twoHosts = `
ip netns add client
ip link add wire type veth peer name wire netns client
ip address add 192.0.2.1/24 dev wire
ip address add ` + strongSwanServer + `/32 dev lo
ip link set wire up
ip -n client address add 192.0.2.2/24 dev wire
ip -n client link set wire up
ip -n client link set lo up
mkdir -p /etc/netns/client
cp -a /etc/swanctl /etc/openvpn /etc/netns/client
echo 192.0.2.1 vpn.example.test >/etc/netns/client/hosts
sed -i 's/load = no/load = yes/' /etc/strongswan.d/charon/kernel-libipsec.conf
systemctl start strongswan
`

func tunnelsScenario(a *admin) {
	t := a.t
	a.swaps["10.8.0."], a.swaps["10.9.0."] = "198.51.100.", "203.0.113."
	asRoot(t, twoHosts).Expect(0)
	clients := testpki.NewRoot("clients")
	client := clients.Issue("client")
	h.Write(t, "/etc/openvpn/clients-ca.pem", clients.CertPEM())
	h.Write(t, "/etc/swanctl/x509ca/clients.pem", clients.CertPEM())
	for path, content := range map[string][]byte{
		"/etc/openvpn/client/client.pem":  append(client.KeyPEM(), client.CertPEM()...),
		"/etc/swanctl/private/client.pem": client.KeyPEM(),
		"/etc/swanctl/x509/client.pem":    client.CertPEM(),
		"/etc/swanctl/x509ca/clients.pem": clients.CertPEM(),
		"/etc/swanctl/x509ca/public.pem":  h.Read(t, a.RootFile),
	} {
		h.Write(t, etcFile("client", path), content)
	}

	a.startResolver(a.through("certloop init", "CNAME"))
	a.through("certloop server-config")
	a.followOpenVPN()
	a.followStrongSwan()
}

func (a *admin) followOpenVPN() {
	t := a.t
	a.through("verify-x509-name")
	a.expectPrintedLinesIn("openvpn", string(h.Read(t, "/etc/openvpn/server/vpn.conf")))
	a.ping(openVPNServer).Expect(2, "unreachable")

	showSerial := h.Write(t, a.path("show-serial"), "echo serial=$tls_serial_hex_0 | tr -d :\n")
	client := a.shell("client", "exec openvpn --config /etc/openvpn/client/vpn.conf --script-security 2 --tls-verify '/bin/sh "+showSerial+"'")
	client.AwaitOutput("serial=" + pki.Serial(liveLeaf("vpn")))
	a.awaitTraffic(openVPNServer)

	client.AwaitOutput("serial=" + pki.Serial(a.renew("vpn")))
	a.awaitTraffic(openVPNServer)
	client.Stop()
}

func (a *admin) followStrongSwan() {
	t := a.t
	a.through("swanctl --load-all", "loaded connection 'vpn'")
	a.expectPrintedLinesIn("strongswan", string(h.Read(t, "/etc/swanctl/conf.d/vpn.conf")))
	a.ping(strongSwanServer).Expect(2, "unreachable")

	// A new daemon has no issuer in its cache, so it gets by only on what the server sends.
	startClient := func() *h.Process {
		charon := a.shell("client", "exec /usr/lib/ipsec/charon")
		h.Until(t, "the client's daemon", func() bool { return a.shell("client", "swanctl --stats").Wait() == 0 })
		return charon
	}
	const connect = "swanctl --load-all --noprompt; swanctl --initiate --child vpn"
	charon := startClient()
	a.through("swanctl --initiate", `sending cert request for "CN=clients"`, "received issuer cert", "initiate completed successfully")
	a.awaitTraffic(strongSwanServer)

	renewed := a.renew("vpn")
	a.awaitTraffic(strongSwanServer) // through the tunnel from before the renewal
	charon.Stop()
	charon = startClient()
	listed := a.shell("client", connect+"; swanctl --list-certs").Expect(0).Output()
	h.Contains(t, strings.ReplaceAll(listed, ":", ""), pki.Serial(renewed))
	a.awaitTraffic(strongSwanServer)

	// The server has loaded the public root, and must still refuse a client whose certificate leads to it.
	charon.Stop()
	a.configure(certificate("web", ownNames))
	asRoot(t, "certloop --config "+a.config+" run --once").Expect(0)
	for file, path := range map[string]string{"privkey.pem": "private/client.pem", "cert.pem": "x509/client.pem", "chain.pem": "x509ca/issuer.pem"} {
		h.Write(t, etcFile("client", "/etc/swanctl/"+path), h.Read(t, a.livePath("web", file)))
	}
	startClient()
	a.shell("client", connect).Expect(1, "AUTHENTICATION_FAILED")
	asRoot(t, "journalctl --sync; journalctl --unit strongswan").Expect(0, "constraint check failed", "CN=clients")
}

func (a *admin) ping(address string) *h.Process {
	return a.shell("client", "ping -n -c 1 -W 1 -s 1000 "+address)
}

func (a *admin) awaitTraffic(address string) {
	a.t.Helper()
	h.Until(a.t, "an answer from "+address, func() bool { return a.ping(address).Wait() == 0 })
}
