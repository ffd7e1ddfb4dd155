package watch

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/fsnotify/fsnotify"
)

const (
	settleDelay = 100 * time.Millisecond
	rescanEvery = 30 * time.Second
	blindRescan = 2 * time.Second // when the system gives no events

	// However many files there are, rescans take no more than this share of the time.
	rescanShare = 1000
)

// watches are the folders that the system reports on. Its methods do nothing on nil.
type watches struct {
	*fsnotify.Watcher
	folders, stale map[string]*watch
	blind          bool // a folder could not be watched
}

type watch struct {
	info  fs.FileInfo
	all   bool
	names map[string]bool // that matter, unless all do
}

func (w *watches) begin() {
	if w != nil {
		w.stale, w.folders, w.blind = w.folders, map[string]*watch{}, false
	}
}

func (w *watches) end() {
	if w == nil {
		return
	}
	for dir := range w.stale {
		if w.folders[dir] == nil {
			_ = w.Remove(dir) // it may have gone with its folder
		}
	}
}

// add watches a folder under its real path, anew if it has been replaced. It returns nil if there is none.
func (w *watches) add(dir string) *watch {
	if w == nil {
		return nil
	}
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil || w.folders[dir] != nil {
		return w.folders[dir]
	}
	info, err := os.Stat(dir)
	if err != nil {
		return nil
	}
	if old := w.stale[dir]; old != nil && !os.SameFile(old.info, info) {
		_ = w.Remove(dir)
	}
	w.blind = w.Add(dir) != nil || w.blind
	w.folders[dir] = &watch{info: info, names: map[string]bool{}}
	return w.folders[dir]
}

func (w *watches) folder(dir string) {
	if watch := w.add(dir); watch != nil {
		watch.all = true
	}
}

// name watches for a path to appear, go or be swapped: in its parent, or in the nearest folder above that exists.
func (w *watches) name(path string) {
	for ; w != nil && filepath.Dir(path) != path; path = filepath.Dir(path) {
		if watch := w.add(filepath.Dir(path)); watch != nil {
			watch.names[filepath.Base(path)] = true
			if info, err := os.Lstat(filepath.Dir(path)); err != nil || info.Mode()&fs.ModeSymlink == 0 {
				return
			}
		}
	}
}

// target watches the file that a link leads to.
func (w *watches) target(link string) {
	if w == nil {
		return
	}
	if path, err := filepath.EvalSymlinks(link); err == nil {
		w.name(path)
	}
}

func (w *watches) matters(path string) bool {
	watch, name := w.folders[filepath.Dir(path)], filepath.Base(path)
	return w.folders[path] != nil || watch != nil && (watch.names[name] || strings.HasPrefix(name, "..") || watch.all && !ignored(name))
}

// Run follows the files until ctx ends. Events are only hints of when to scan, and it scans without them too.
func (f *Follower) Run(ctx context.Context) {
	var events <-chan fsnotify.Event
	var errs <-chan error
	if watcher, err := fsnotify.NewWatcher(); err != nil {
		f.Logger.Warn("the system reports no file changes; scanning instead", "error", err)
	} else {
		defer watcher.Close()
		f.scanning.Lock()
		f.watches, events, errs = &watches{Watcher: watcher}, watcher.Events, watcher.Errors
		f.scanning.Unlock()
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	fetched := make(chan struct{}, 1)
	wg.Go(func() { f.fetcher.run(ctx, fetched) })
	timer := time.NewTimer(0)
	defer timer.Stop()
	var took time.Duration
	for dirty, soon := map[string]bool{}, true; ; {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
			start := time.Now()
			f.scan(dirty)
			if !soon {
				f.restoreOutputs()
			}
			took, dirty, soon = time.Since(start), map[string]bool{}, false
			pause := f.rescanEvery
			if f.watches == nil || f.watches.blind {
				pause = blindRescan
			}
			timer.Reset(max(pause, rescanShare*took*(pause/time.Second)/(rescanEvery/time.Second)))
			continue
		case e := <-events:
			if !f.watches.matters(e.Name) {
				continue
			}
			dirty[e.Name] = true
		case err := <-errs:
			f.Logger.Debug("file events were lost; scanning", "error", err)
		case <-fetched:
		}
		if !soon {
			soon = true
			timer.Reset(max(settleDelay, took))
		}
	}
}

func (f *Follower) restoreOutputs() {
	for _, s := range f.current() {
		if s.entry != nil {
			_ = s.entry.Sync() // the cache reports a failing disk
		}
	}
}
