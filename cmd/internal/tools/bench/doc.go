// Package bench measures certloop beside its peers. docs/performance.md has the method and the figures.
package bench
