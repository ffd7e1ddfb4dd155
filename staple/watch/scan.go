package watch

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
)

const (
	maxDepth = 3 // of folders below a watched one

	// A file that was changed this shortly before it was read may change again without its time showing it.
	timeGrain = 2 * time.Second
)

// file is what a file held when it was last read. The leaf itself is not kept, as there may be very many.
type file struct {
	path    string
	info    fs.FileInfo
	settled bool
	digest  [sha256.Size]byte // of the leaf
	isCA    bool              // the leaf is
	issuers []*x509.Certificate
	err     error
}

// leaf reads the file again.
func (f *file) leaf() (*x509.Certificate, error) {
	certs, err := pki.Load(f.path, pki.ReadCertificates)
	if err != nil {
		return nil, err
	}
	if leaf := pki.Leaf(certs); sha256.Sum256(leaf.Raw) == f.digest {
		return leaf, nil
	}
	f.settled = false
	return nil, errors.New("the file is changing")
}

// wanted is a want, and what it takes to add it.
type wanted struct {
	want
	File
	file *file
}

// round is one scan.
type round struct {
	*Follower
	dirty     map[string]bool
	seen      map[string]*file
	wanted    map[string]wanted // by output path
	listed    []*x509.Certificate
	above     map[*x509.Certificate][]*x509.Certificate // the chains from issuers upwards, as far as worked out
	bySubject map[string][]*x509.Certificate            // every certificate of a CA or a CRL signer in any file
	signers   []*x509.Certificate                       // the same, in a fixed order
}

func (r *round) walkAll() {
	r.bySubject = map[string][]*x509.Certificate{}
	r.above = map[*x509.Certificate][]*x509.Certificate{}
	r.watches.begin()
	defer r.watches.end()
	if r.Issuers != "" {
		r.walk(r.Issuers, "", func(f *file, _ string) { r.listed = append(r.listed, f.issuers...) })
	}
	for _, c := range r.Files {
		for _, path := range []string{c.Path, c.Issuer} {
			if path != "" {
				r.watches.name(path)
				r.watches.target(path)
				r.read(path)
			}
		}
		name := trimExt(filepath.Base(c.Path))
		r.claim(cmp.Or(c.Output, filepath.Join(r.OutputDir, name+suffix)), wanted{want{name: name, source: "config"}, c, r.read(c.Path)})
	}
	for _, dir := range r.Watch {
		r.walk(dir, "", func(f *file, relative string) {
			if f.err != nil || f.isCA {
				return
			}
			// Of www.pem and www.crt with different certificates, the second keeps its extension.
			for _, name := range []string{trimExt(relative), relative} {
				if r.claim(filepath.Join(r.OutputDir, name+suffix), wanted{want{name: name, source: "watch"}, File{}, f}) {
					return
				}
			}
			if r.files[f.path] != f {
				r.Logger.Warn("skipping a file whose staple's name is taken", "file", f.path)
			}
		})
	}
	r.signers = slices.Concat(slices.Collect(maps.Values(r.bySubject))...)
	slices.SortFunc(r.signers, func(a, b *x509.Certificate) int { return bytes.Compare(a.Raw, b.Raw) })
}

func trimExt(name string) string { return strings.TrimSuffix(name, filepath.Ext(name)) }

// claim reports whether output is for this certificate.
func (r *round) claim(output string, w wanted) bool {
	if taken, ok := r.wanted[output]; ok {
		return taken.leaf == w.file.digest
	}
	w.path, w.leaf = w.file.path, w.file.digest
	r.wanted[output] = w
	return true
}

// walk visits the files in a folder, following links. Names with a leading dot are passed over:
// those are editors' and Kubernetes's own.
func (r *round) walk(root, relative string, visit func(f *file, relative string)) {
	dir := filepath.Join(root, relative)
	if relative == "" {
		r.watches.name(dir)
	}
	r.watches.folder(dir)
	entries, err := os.ReadDir(dir)
	if err != nil {
		r.note(&file{path: dir, err: err})
	}
	slices.SortStableFunc(entries, func(a, b fs.DirEntry) int {
		return cmp.Compare(strings.Replace(a.Name(), ".pem", ".\x00", 1), strings.Replace(b.Name(), ".pem", ".\x00", 1))
	})
	for _, e := range entries {
		path, name := filepath.Join(dir, e.Name()), filepath.Join(relative, e.Name())
		if ignored(e.Name()) || path == r.Skip {
			continue
		}
		isDir := e.IsDir()
		if e.Type()&fs.ModeSymlink != 0 {
			info, err := os.Stat(path)
			isDir = err == nil && info.IsDir()
		}
		if !isDir {
			visit(r.read(path), name)
		} else if strings.Count(name, string(filepath.Separator)) < maxDepth {
			r.walk(root, name, visit)
		}
		if e.Type()&fs.ModeSymlink != 0 && !isDir {
			r.watches.target(path)
		}
	}
}

func ignored(name string) bool {
	return strings.HasPrefix(name, ".") || strings.HasSuffix(name, suffix) || strings.HasSuffix(name, "~")
}

// read returns what a file holds, from the last round if it has not changed.
func (r *round) read(path string) *file {
	if f := r.seen[path]; f != nil {
		return f
	}
	old, f := r.files[path], &file{path: path}
	switch f.info, f.err = os.Stat(path); {
	case f.err != nil:
	case old != nil && old.settled && !r.dirty[path] && os.SameFile(old.info, f.info) &&
		old.info.ModTime().Equal(f.info.ModTime()) && old.info.Size() == f.info.Size() && old.info.Mode() == f.info.Mode():
		f = old
	case !f.info.Mode().IsRegular():
		f.err = fmt.Errorf("%s is not a regular file", path)
	default:
		r.parse(f)
	}
	r.note(f)
	for _, ca := range f.issuers {
		if known := r.bySubject[string(ca.RawSubject)]; !slices.Contains(known, ca) {
			r.bySubject[string(ca.RawSubject)] = append(known, ca)
		}
	}
	return f
}

func (r *round) parse(f *file) {
	certs, err := pki.Load(f.path, pki.ReadCertificates)
	if _, unreadable := errors.AsType[*fs.PathError](err); !unreadable {
		f.settled = time.Since(f.info.ModTime()).Abs() > timeGrain
	}
	if f.err = err; err != nil {
		return
	}
	leaf := pki.Leaf(certs)
	f.digest, f.isCA = sha256.Sum256(leaf.Raw), leaf.IsCA || pki.SelfSigned(leaf)
	for _, c := range certs {
		if c != leaf || f.isCA || c.KeyUsage&x509.KeyUsageCRLSign != 0 {
			f.issuers = append(f.issuers, r.intern(c))
		}
	}
}

// intern has all files share one copy of a CA's certificate.
func (r *round) intern(ca *x509.Certificate) *x509.Certificate {
	known := r.bySubject[string(ca.RawSubject)]
	if i := slices.IndexFunc(known, ca.Equal); i >= 0 {
		return known[i]
	}
	return ca
}

// note logs a file that is of no use, once.
func (r *round) note(f *file) {
	r.seen[f.path] = f
	configured := func(c File) bool { return c.Path == f.path || c.Issuer == f.path }
	if old := r.files[f.path]; f.err != nil && (old == nil || old.err == nil) && !slices.ContainsFunc(r.Files, configured) {
		r.Logger.Info("skipping a file", "error", f.err)
	}
}
