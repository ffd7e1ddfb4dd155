package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// The types here are those of the OCI image specification, version 1.1, with the fields that certloop's images use.

const mediaType = "application/vnd.oci.image."

type platform struct {
	Architecture string `json:"architecture"`
	OS           string `json:"os"`
	Variant      string `json:"variant,omitempty"`
}

type imageConfig struct {
	platform
	Config runConfig `json:"config"`
	RootFS struct {
		Type    string   `json:"type"`
		DiffIDs []string `json:"diff_ids"`
	} `json:"rootfs"`
}

type runConfig struct {
	User, WorkingDir     string
	Env, Entrypoint, Cmd []string
	Volumes              map[string]struct{}
	Labels               map[string]string
}

type descriptor struct {
	MediaType   string            `json:"mediaType"`
	Digest      string            `json:"digest"`
	Size        int               `json:"size"`
	Platform    *platform         `json:"platform,omitempty"`
	Annotations map[string]string `json:"annotations,omitempty"`
}

type imageManifest struct {
	SchemaVersion int          `json:"schemaVersion"`
	MediaType     string       `json:"mediaType"`
	Config        descriptor   `json:"config"`
	Layers        []descriptor `json:"layers"`
}

type imageIndex struct {
	SchemaVersion int          `json:"schemaVersion"`
	MediaType     string       `json:"mediaType"`
	Manifests     []descriptor `json:"manifests"`
}

// dockerManifest is what docker load reads in place of the index, unless Docker keeps its images in containerd.
type dockerManifest struct {
	Config           string
	RepoTags, Layers []string
}

// ociArchive returns an image of one layer, as an OCI layout in a tar file. It holds no times,
// so the same files give the same bytes.
func ociArchive(name, tag string, config imageConfig, files []entry) ([]byte, error) {
	layer, err := tarOf(files)
	if err != nil {
		return nil, err
	}
	compressed, err := gzipOf(layer)
	if err != nil {
		return nil, err
	}
	config.RootFS.Type, config.RootFS.DiffIDs = "layers", []string{digestOf(layer)}

	l := &layout{entries: []entry{folder("blobs", 0o755), folder("blobs/sha256", 0o755)}}
	layerBlob := l.addBlob("layer.v1.tar+gzip", compressed)
	configBlob := l.addBlob("config.v1+json", encode(l, config))
	manifest := l.addBlob("manifest.v1+json", encode(l, imageManifest{
		SchemaVersion: 2, MediaType: mediaType + "manifest.v1+json", Config: configBlob, Layers: []descriptor{layerBlob},
	}))
	// With localhost in its name, no engine looks for the image in a public registry.
	reference := "localhost/" + name + ":" + tag
	manifest.Platform = &config.platform
	manifest.Annotations = map[string]string{"org.opencontainers.image.ref.name": reference, "io.containerd.image.name": reference}
	l.add("oci-layout", []byte(`{"imageLayoutVersion":"1.0.0"}`))
	l.add("index.json", encode(l, imageIndex{SchemaVersion: 2, MediaType: mediaType + "index.v1+json", Manifests: []descriptor{manifest}}))
	l.add("manifest.json", encode(l, []dockerManifest{{Config: configBlob.path(), RepoTags: []string{reference}, Layers: []string{layerBlob.path()}}}))
	if l.err != nil {
		return nil, l.err
	}
	return tarOf(l.entries)
}

// layout collects an archive's files, and the errors of encoding them.
type layout struct {
	entries []entry
	err     error
}

func (l *layout) add(name string, data []byte) {
	l.entries = append(l.entries, file(name, 0o644, data))
}

func (l *layout) addBlob(kind string, data []byte) descriptor {
	d := descriptor{MediaType: mediaType + kind, Digest: digestOf(data), Size: len(data)}
	l.add(d.path(), data)
	return d
}

func encode[T imageConfig | imageManifest | imageIndex | []dockerManifest](l *layout, document T) []byte {
	data, err := json.Marshal(document)
	l.err = errors.Join(l.err, err)
	return data
}

func (d descriptor) path() string { return "blobs/" + strings.Replace(d.Digest, ":", "/", 1) }

func digestOf(data []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(data)) }

func tarOf(entries []entry) ([]byte, error) {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	for _, e := range entries {
		if err := w.WriteHeader(&e.header); err != nil {
			return nil, err
		}
		if _, err := w.Write(e.data); err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return archive.Bytes(), err
}

func gzipOf(data []byte) ([]byte, error) {
	var compressed bytes.Buffer
	w := gzip.NewWriter(&compressed)
	_, err := w.Write(data)
	err = errors.Join(err, w.Close())
	return compressed.Bytes(), err
}
