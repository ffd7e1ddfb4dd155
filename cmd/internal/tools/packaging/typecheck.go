package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"path/filepath"
	"strings"
)

// listed is a package as go list describes it.
type listed struct {
	ImportPath, Dir string
	GoFiles         []string
	ImportMap       map[string]string
}

type importFunc func(path string) (*types.Package, error)

func (f importFunc) Import(path string) (*types.Package, error) { return f(path) }

// typeCheck finds what would not compile for a target, such as a missing system call or a constant that
// overflows 32 bits. It takes seconds where go vet takes minutes, because it compiles no dependency.
func (b *build) typeCheck(ctx context.Context, chosen []target) error {
	for _, t := range chosen {
		list, err := output(ctx, b.source, t.env(), "go", "list", "-deps", "-json=ImportPath,Dir,GoFiles,ImportMap", "./...")
		if err != nil {
			return err
		}
		files, checked := token.NewFileSet(), map[string]*types.Package{"unsafe": types.Unsafe}
		// go list puts each package after those that it imports.
		for packages := json.NewDecoder(strings.NewReader(list)); packages.More(); {
			var p listed
			if err = packages.Decode(&p); err == nil && checked[p.ImportPath] == nil {
				checked[p.ImportPath], err = p.check(t, files, checked)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", t.name, err)
			}
		}
		fmt.Fprintf(b.log, "%s: %d packages type-check\n", t.name, len(checked))
	}
	return nil
}

func (p listed) check(t target, files *token.FileSet, checked map[string]*types.Package) (*types.Package, error) {
	var parsed []*ast.File
	for _, name := range p.GoFiles {
		f, err := parser.ParseFile(files, filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			return nil, err
		}
		parsed = append(parsed, f)
	}
	c := types.Config{
		Sizes:            types.SizesFor("gc", t.arch),
		IgnoreFuncBodies: !strings.HasPrefix(p.ImportPath, module),
		Importer:         importFunc(func(path string) (*types.Package, error) { return checked[cmp.Or(p.ImportMap[path], path)], nil }),
	}
	return c.Check(p.ImportPath, files, parsed, nil)
}
