// Package deploy gets certificates to the servers that present them: files, a reload, and a look at the result.
package deploy

import (
	"cmp"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os/user"
	"slices"
	"strconv"
	"strings"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/certloop/certloop/internal/pki"
)

// Content is what an output holds.
type Content string

// The contents. All but Staple and PKCS12 are PEM.
const (
	Key          Content = "key"
	Leaf         Content = "leaf"
	Chain        Content = "chain" // without the leaf
	FullChain    Content = "fullchain"
	Combined     Content = "combined" // the key, then the full chain
	ChainMembers Content = "chain-members"
	Staple       Content = "staple"
	PKCS12       Content = "pkcs12"

	// Only presets have these.
	nginxInclude      Content = "nginx"
	strongSwanInclude Content = "strongswan"
	trustedRoot       Content = "root"
)

// Member stands for 1, 2 and so on in the path of ChainMembers.
const Member = "{n}"

const maxMembers = 16

// Access is who may read a file.
type Access struct {
	Owner, Group string      // names or numbers; empty leaves them to the system
	Mode         fs.FileMode // 0 means 0600 for a file with a key, and else 0644
}

// Output is a file that a Target's server reads. Content and Path are needed.
type Output struct {
	Content Content
	Path    string
	Access
	Password string // of PKCS12
	Legacy   bool   // PKCS12 with 3DES, for older Windows, macOS and Java
}

// Material is a certificate as it is to be served.
type Material struct {
	Key    crypto.Signer
	Chain  []*x509.Certificate
	Staple []byte // nil if there is none
}

// emptyFile is the output's file without its data.
func (o Output) emptyFile() File {
	f := File{Path: o.Path, Access: o.Access, staple: o.Content == Staple || o.Content == nginxInclude}
	if o.Content == Key || o.Content == Combined || o.Content == PKCS12 {
		f.Mode = cmp.Or(f.Mode, 0o600)
	}
	return f
}

func (o Output) memberPath(n int) string { return strings.ReplaceAll(o.Path, Member, strconv.Itoa(n)) }

func (o Output) files(m Material) ([]File, error) {
	f := o.emptyFile()
	key, err := pki.EncodeKey(m.Key)
	if err != nil {
		return nil, err
	}
	switch o.Content {
	case Key:
		f.Data = key
	case Leaf:
		f.Data = pki.EncodeCertificates(m.Chain[0])
	case Chain:
		f.Data = pki.EncodeCertificates(m.Chain[1:]...)
	case FullChain:
		f.Data = pki.EncodeCertificates(m.Chain...)
	case Combined:
		f.Data = slices.Concat(key, pki.EncodeCertificates(m.Chain...))
	case Staple:
		f.Data = m.Staple
	case nginxInclude:
		f.Data = nginxLines(o.Path, m.Staple != nil)
	case strongSwanInclude:
		f.Data = strongSwanLocal(o.Path, rootPEM(m.Chain, nil) != nil)
	case trustedRoot:
		f.Data = rootPEM(m.Chain, nil)
	case PKCS12:
		f.Data, err = o.pkcs12(m, key)
	case ChainMembers:
		files := slices.Repeat([]File{f}, maxMembers)
		for n := range files {
			files[n].Path = o.memberPath(n + 1)
			if n+1 < len(m.Chain) {
				files[n].Data = pki.EncodeCertificates(m.Chain[n+1])
			}
		}
		return files, nil
	default:
		err = fmt.Errorf("%s: unknown content %q", o.Path, o.Content)
	}
	return []File{f}, err
}

// pkcs12 draws its salts from the key, so that the same certificate gives the same bytes, and a change shows.
func (o Output) pkcs12(m Material, key []byte) ([]byte, error) {
	encoder := pkcs12.Modern2023
	if o.Legacy {
		encoder = pkcs12.LegacyDES
	}
	salts := rand.NewChaCha8(sha256.Sum256(slices.Concat(key, m.Chain[0].Raw, []byte(o.Password))))
	return encoder.WithRand(salts).Encode(m.Key, m.Chain[0], m.Chain[1:], o.Password)
}

// IDs are a file's user and group as numbers. -1 leaves one to the system.
type IDs struct{ UID, GID int }

// IDs looks up the owner and the group.
func (a Access) IDs() (*IDs, error) {
	uid, err := lookUp(a.Owner, func(name string) (string, error) {
		u, err := user.Lookup(name)
		return cmp.Or(u, new(user.User)).Uid, err
	})
	gid, badGroup := lookUp(a.Group, func(name string) (string, error) {
		g, err := user.LookupGroup(name)
		return cmp.Or(g, new(user.Group)).Gid, err
	})
	return &IDs{UID: uid, GID: gid}, errors.Join(err, badGroup)
}

func lookUp(name string, find func(string) (string, error)) (int, error) {
	if name == "" {
		return -1, nil
	}
	if id, err := strconv.ParseUint(name, 10, 31); err == nil {
		return int(id), nil
	}
	id, err := find(name)
	if err != nil {
		return -1, err
	}
	return strconv.Atoi(id)
}
