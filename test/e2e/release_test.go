//go:build e2e

package e2e

import (
	"context"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"methodgate/internal/testrig/launch"
)

func TestArchivesAndInstall(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	run(t, "", "make", "-C", "../..", "dist", "DIST="+dir, "VERSION=v9.9.9")
	sums := run(t, "", "env", "-C", dir, "sha256sum", "--check", "checksums.txt")
	contains(t, sums, "linux_amd64.tar.gz: OK", "linux_arm64.tar.gz: OK", "darwin_amd64.tar.gz: OK", "darwin_arm64.tar.gz: OK")
	run(t, "", "tar", "-C", dir, "-xf", dir+"/methodgate_v9.9.9_linux_"+runtime.GOARCH+".tar.gz")
	contains(t, run(t, "", dir+"/methodgate", "version"), "methodgate v9.9.9 ")

	run(t, "", "git", "clone", "--quiet", "../..", dir+"/clone")
	run(t, "", "env", "GOBIN="+dir+"/bin", "go", "install", "-C", dir+"/clone", "./cmd/methodgate")
	version := run(t, "", dir+"/bin/methodgate", "version")
	run(t, "", "make", "-C", dir+"/clone", "dist", "PLATFORMS=linux/"+runtime.GOARCH)
	archives := must(filepath.Glob(dir + "/clone/dist/*.tar.gz"))
	unpacked := t.TempDir()
	run(t, "", "tar", "-C", unpacked, "-xf", archives[0])
	if got := run(t, "", unpacked+"/methodgate", "version"); len(archives) != 1 || got != version {
		t.Errorf("%s report %s, and go install %s", archives, got, version)
	}
	for _, link := range regexp.MustCompile(`\]\(([^)#:]+)[)#]`).FindAllStringSubmatch(readFile(unpacked+"/README.md"), -1) {
		must(os.Stat(unpacked + "/" + link[1]))
	}
	check(t, os.RemoveAll(dir+"/clone"))
	contains(t, version, "methodgate v")
	for _, binary := range []string{dir + "/methodgate", dir + "/bin/methodgate"} {
		contains(t, run(t, "", "env", "-C", "/", "METHODGATE_PROFILE=openclaw-2026.9", binary, "explain", "health"), "allowed")
	}
}

// An imageStore is buildah with its images in a scratch folder.
type imageStore struct {
	t   *testing.T
	dir string
}

func (s imageStore) buildah(args ...string) string {
	s.t.Helper()
	return strings.TrimSpace(run(s.t, "", append([]string{"env", "BUILDAH_ISOLATION=chroot", "buildah",
		"--storage-driver", "vfs", "--root", s.dir + "/root", "--runroot", s.dir + "/run"}, args...)...))
}

// build builds the Dockerfile, and returns the root of the image's files.
func (s imageStore) build(arch string) string {
	s.makeBuilder(arch)
	goEnv := func(name string) string { return strings.TrimSpace(run(s.t, "", "go", "env", name)) }
	s.buildah("build", "--quiet", "--format", "docker", "--pull-never", "--platform", "linux/"+arch, "--tag", "methodgate:"+arch,
		"--build-arg", "BUILDER=localhost/builder", "--build-arg", "VERSION=v9.9.9", "-v", goEnv("GOROOT")+":/goroot:ro", "-v",
		goEnv("GOMODCACHE")+":/modules", "-v", goEnv("GOCACHE")+":/cache", "../..")
	return s.buildah("mount", s.buildah("from", "--pull-never", "--arch", arch, "localhost/methodgate:"+arch))
}

// makeBuilder stands in for the golang image, so that no registry is needed:
// it has this machine's shell and roots, and build mounts the installed Go.
func (s imageStore) makeBuilder(arch string) {
	run(s.t, "", "go", "mod", "download", "-C", "../..")
	builder := s.buildah("from", "scratch")
	root := s.buildah("mount", builder)
	files := append(regexp.MustCompile(`/\S+`).FindAllString(run(s.t, "", "ldd", "/bin/sh"), -1), "/bin/sh",
		"/etc/ssl/certs/ca-certificates.crt")
	run(s.t, "", append([]string{"cp", "--dereference", "--parents", "--target-directory", root}, files...)...)
	check(s.t, os.Mkdir(root+"/tmp", 0o700))
	// Debian's buildah looks for the target's architecture, whatever FROM says.
	s.buildah("config", "--arch", arch, "-e", "PATH=/goroot/bin:/bin", "-e", "GOROOT=/goroot", "-e", "GOMODCACHE=/modules", "-e",
		"GOCACHE=/cache", "-e", "GOPROXY=off", builder)
	s.buildah("commit", "--quiet", builder, "localhost/builder")
}

func (g *gateway) testImage(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("building in a chroot needs root")
	}
	images := imageStore{t, t.TempDir()}
	roots := map[string]string{}
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		roots[arch] = images.build(arch)
		binary, size := must(elf.Open(roots[arch]+"/methodgate")), int64(0)
		check(t, filepath.Walk(roots[arch], func(_ string, info os.FileInfo, err error) error { size += info.Size(); return err }))
		if t.Logf("the %s image holds %d bytes", arch, size); binary.Machine != machine || binary.Section(".interp") != nil ||
			size >= 20e6 {
			t.Errorf("the %s image is too large, or its binary is not a static one for it", arch)
		}
		check(t, binary.Close())
		contains(t, readFile(roots[arch]+"/etc/ssl/certs/ca-certificates.crt"), "BEGIN CERTIFICATE")
		contains(t, strings.Join(strings.Fields(images.buildah("inspect", "--type", "image", "localhost/methodgate:"+arch)), ""),
			`"architecture":"`+arch, `"User":"65532:65532"`, `"Entrypoint":["/methodgate"]`,
			`"Test":["CMD","/methodgate","healthcheck"]`, `"org.opencontainers.image.version":"v9.9.9"`, `"METHODGATE_LISTEN=:18788"`,
			`"METHODGATE_ADMIN_LISTEN=:9788"`)
	}

	if state := must(os.Stat(roots[runtime.GOARCH] + "/var/lib/methodgate")); state.Sys().(*syscall.Stat_t).Uid != 65532 {
		t.Error("the image's user does not own its folder for token totals")
	}

	// As the image's user, who can write nowhere else in it.
	inImage := func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(context.WithoutCancel(t.Context()), "/methodgate", args...)
		cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{
			Chroot:     roots[runtime.GOARCH],
			Credential: &syscall.Credential{Uid: 65532, Gid: 65532},
		}
		return cmd
	}
	contains(t, string(must(inImage("version").Output())), "methodgate v9.9.9 ")
	s := must(launch.Start(inImage(), "METHODGATE_UPSTREAM="+g.url()))
	defer s.Stop()
	g.cliAllowed(t, s.URL(), token, "health", `"ok": true`)
	c := connect(t, s.URL(), paired("operator", read))
	refused(t, c, "config.set", "requires operator.admin scope")
	probe := inImage("healthcheck")
	probe.Env = []string{"METHODGATE_ADMIN_LISTEN=" + s.Admin}
	check(t, probe.Run())
	if status, code := s.Stop(), c.Closed(soon(t)); status != 0 || code != 1012 {
		t.Errorf("SIGTERM gave exit status %d and close code %d", status, code)
	}
}
