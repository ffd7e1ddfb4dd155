package deploy

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/state"
)

// An output that someone changes is restored, and its server reloaded. This file keeps that from going on
// for ever when the change comes from the reload command itself, or from a file system without modes.

const (
	// After this many reloads for files that had to be restored, they are restored without one.
	maxRepairs = 3

	// A reload command may add this much to a file, such as DH parameters, and the addition is still told from others.
	maxAddition = 1 << 20
)

// Each process counts repairs anew, because a container may lose its outputs at every start.
var thisProcess = rand.Text()

// Delivered reports whether the file is in place, or is still as its last delivery left it.
func (f File) Delivered(last state.Delivery) bool {
	return f.InPlace() || f.leftBy(last)
}

func (f File) leftBy(last state.Delivery) bool {
	return last.Altered != "" && slices.Contains(strings.Fields(last.Altered), f.alteration())
}

// alteration is a digest of the file as it should be, together with the file as it is.
func (f File) alteration() string {
	sum := sha256.New()
	fmt.Fprintln(sum, digest([]File{f}))
	if info, err := os.Stat(f.Path); err == nil {
		uid, gid := durable.OwnerOf(info, nil)
		fmt.Fprintln(sum, info.Mode(), uid, gid, info.Size())
		sum.Write(readRegular(f.Path, len(f.Data)+maxAddition))
	}
	return fmt.Sprintf("%.12x", sum.Sum(nil))
}

// digest covers the files as they should be. It is empty if there are none.
func digest(files []File) string {
	if len(files) == 0 {
		return ""
	}
	sum := sha256.New()
	for _, f := range files {
		fmt.Fprintf(sum, "%q %q %q %o %d\n", f.Path, f.Owner, f.Group, f.mode(), len(f.Data))
		sum.Write(f.Data)
	}
	return fmt.Sprintf("%.12x", sum.Sum(nil))
}

// AcceptChanges looks at files that have just been delivered, and notes in d those that are not in place,
// with a warning for a person. They count as Delivered for as long as they stay so.
// Another content is accepted only if a reload command has run, which may have meant it.
func AcceptChanges(d state.Delivery, reloaded bool, files ...File) state.Delivery {
	var digests, changes []string
	for _, f := range files {
		change := f.wrongAccess()
		if !f.hasContent() {
			if !reloaded && !f.leftBy(d) {
				continue
			}
			if change != "is gone" {
				change = "has another content"
			}
		}
		if change != "" {
			digests, changes = append(digests, f.alteration()), append(changes, f.Path+" "+change)
		}
	}
	d.Altered = strings.Join(digests, " ")
	if len(changes) > 0 {
		d.Warning = strings.Join(changes, "; ") + ": the reload command or the file system has made it so, and it is left that way; " +
			"to be rid of this warning, give the output that owner, group and mode, or have the command work on a copy"
	}
	return d
}

// sortOut finds the files that need writing.
func (w *Work) sortOut(files []File, last state.Delivery) {
	w.all, w.last, w.Done.Files = files, last, digest(files)
	for _, f := range files {
		switch {
		case f.InPlace():
		case f.leftBy(last):
			w.altered = append(w.altered, f)
		default:
			w.Files = append(w.Files, f)
		}
	}
	if len(w.altered) > 0 {
		w.Done.Altered, w.Done.Warning = last.Altered, last.Warning
	}
}

// limitRepairs calls off a reload that would only tell the server what it was last told, if that
// cannot help or has been tried often enough.
func (w *Work) limitRepairs() {
	last := w.last
	if last.Files != w.Done.Files || last.Serial != w.Done.Serial || last.Staple != w.Done.Staple {
		return
	}
	if last.Process == thisProcess {
		w.Done.Repairs, w.Done.Process = last.Repairs, thisProcess
	}
	if w.Done.Repairs > maxRepairs {
		w.Done.Warning = last.Warning
	}
	if len(w.Files) == 0 {
		return
	}
	first := w.Files[0]
	if !slices.ContainsFunc(w.Files, func(f File) bool { return !f.hasContent() }) {
		w.Reload = false
		w.Done.Warning = cmp.Or(w.Done.Warning, fmt.Sprintf("%s %s: that is undone; if it was meant, set it in the configuration", first.Path, first.wrongAccess()))
		return
	}
	w.Done.Repairs, w.Done.Process = min(w.Done.Repairs, maxRepairs)+1, thisProcess
	if w.Done.Repairs > maxRepairs {
		w.Reload = false
		w.Done.Warning = "something keeps changing " + first.Path + ": it is restored, but the server is no longer reloaded for that"
	}
}

// renewAltered has the reload command start from fresh files, so that it does not add to one twice or miss one that it moves.
func (w *Work) renewAltered() {
	for _, f := range w.altered {
		if w.Reload && !f.hasContent() {
			w.Files = append(w.Files, f)
		}
	}
}

// write puts the files in place.
func (w Work) write() error {
	for _, f := range w.Files {
		if err := f.Write(); err != nil {
			return err
		}
	}
	// Only files that exist show whether the file system ignores case.
	return checkDistinct(w.all)
}

// Finished is what to store after Do has succeeded. The warning is empty unless there is news for a person.
func (w Work) Finished() (done state.Delivery, warning string) {
	done = AcceptChanges(w.Done, w.Reload && len(w.target.Reload.Args) > 0, w.all...)
	if done.Warning == w.last.Warning {
		return done, ""
	}
	return done, done.Warning
}

// Fingerprint changes when one of the target's files does. It costs a system call a file.
func (t Target) Fingerprint() string {
	var text []byte
	for _, o := range t.Outputs {
		info, err := os.Stat(o.memberPath(1))
		if err != nil {
			continue
		}
		uid, gid := durable.OwnerOf(info, nil)
		// FAT counts time in steps of two seconds, so a file this young may change again and keep its time.
		young := time.Since(info.ModTime()).Abs() < 2*time.Second
		text = fmt.Appendln(text, info.ModTime().UnixNano(), info.Size(), info.Mode(), uid, gid, young)
	}
	return string(text)
}
