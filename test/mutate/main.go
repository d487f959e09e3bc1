// Mutate weakens each row of the security tables in turn, and lists the changes that the
// tests miss. Run it with make mutate; it needs Linux.
//
// The tables are embedded, so each change would need a build. In its place, the tests are
// built once, and the table's bytes are replaced in a copy of that binary. They run in a
// copy of the tree that has the same change, so a test that reads the table from disk
// agrees with it, as it would in a real checkout.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

func main() {
	only := flag.String("table", "", "weaken only the tables whose path has this in it")
	flag.Parse()
	if err := run(context.Background(), *only); err != nil {
		fmt.Fprintln(os.Stderr, "mutate:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, only string) error {
	dir, err := os.MkdirTemp("", "methodgate-mutate")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	for _, folder := range []string{"authz", "cmd", "internal", "proxy"} {
		if err := os.CopyFS(filepath.Join(dir, folder), os.DirFS(folder)); err != nil {
			return err
		}
	}
	missed := 0
	for _, table := range tables() {
		if !strings.Contains(table.path, only) {
			continue
		}
		n, err := table.try(ctx, dir)
		if err != nil {
			return fmt.Errorf("%s: %w", table.path, err)
		}
		missed += n
	}
	if missed > 0 {
		return fmt.Errorf("the tests miss %d changes", missed)
	}
	return nil
}

// try makes each change to the table, and returns how many its tests miss.
func (t table) try(ctx context.Context, dir string) (missed int, err error) {
	built := filepath.Join(dir, "original.test")
	if out, err := exec.CommandContext(ctx, "go", "test", "-c", "-o", built, "./"+t.testedIn).CombinedOutput(); err != nil {
		return 0, fmt.Errorf("%w: %s", err, out)
	}
	binary, binaryErr := os.ReadFile(built)
	text, textErr := os.ReadFile(t.path)
	if err := errors.Join(binaryErr, textErr); err != nil {
		return 0, err
	}
	rows := strings.Split(strings.TrimSpace(string(text)), "\n")
	passes := func(at int, row string) (bool, error) {
		changed, err := withRow(rows, at, row, len(text))
		if err != nil {
			return false, err
		}
		return t.test(ctx, dir, bytes.ReplaceAll(binary, text, changed), changed)
	}
	if ok, err := passes(0, rows[0]); !ok {
		return 0, errors.Join(errors.New("the tests fail with no change"), err)
	}
	tried := 0
	for i, row := range rows {
		if row == "" || row[0] == '#' {
			continue
		}
		for _, cells := range t.weaken(strings.Split(row, "\t")) {
			tried++
			weak := strings.Join(cells, "\t")
			ok, err := passes(i, weak)
			if err != nil {
				return 0, err
			}
			if ok {
				missed++
				fmt.Printf("missed, %s:%d\n  was: %s\n  now: %s\n", t.path, i+1, row, weak)
			}
		}
	}
	fmt.Printf("%s: %d changes, %d missed\n", t.path, tried, missed)
	return missed, os.WriteFile(filepath.Join(dir, t.path), text, 0o600)
}

// withRow returns the table with one row replaced, at the given size. The comments make room.
func withRow(rows []string, at int, replacement string, size int) ([]byte, error) {
	var text []byte
	for i, row := range rows {
		if i == at {
			row = replacement
		}
		if !strings.HasPrefix(row, "#") {
			text = append(text, row+"\n"...)
		}
	}
	if len(text) > size {
		return nil, errors.New("a changed row does not fit")
	}
	return append(text, bytes.Repeat([]byte("\n"), size-len(text))...), nil
}

func (t table) test(ctx context.Context, dir string, binary, text []byte) (passed bool, err error) {
	path := filepath.Join(dir, "changed.test")
	if err := errors.Join(os.WriteFile(path, binary, 0o700), os.WriteFile(filepath.Join(dir, t.path), text, 0o600)); err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, path, "-test.failfast", "-test.run", t.tests)
	cmd.Dir = filepath.Join(dir, t.testedIn)
	err = cmd.Run()
	if _, failed := errors.AsType[*exec.ExitError](err); failed {
		return false, ctx.Err()
	}
	return err == nil, err
}
