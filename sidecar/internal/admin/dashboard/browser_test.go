package dashboard_test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	cdplog "github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

var screenshots = flag.String("screenshots", "", "save pictures of the dashboard in this directory")

const patience = 3 * time.Minute

// tab is a page in headless Chromium. Its test fails if the page throws,
// runs into its security policy, or asks anything of another origin.
type tab struct {
	t   *testing.T
	ctx context.Context

	mu       sync.Mutex
	requests []string
	faults   []string
}

func openTab(t *testing.T, origin string) *tab {
	path, err := exec.LookPath("chromium")
	if err != nil && os.Getenv("CI") == "" {
		t.Skip("chromium is not installed")
	}
	testkit.Check(t, err)
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(cancel)
	// The sandbox cannot start as root. No name resolves, so nothing can leave loopback.
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.NoSandbox,
		chromedp.DisableGPU, chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)

	b := &tab{t: t, ctx: ctx}
	testkit.Check(t, chromedp.Listen(ctx, b.note))
	t.Cleanup(func() { b.judge(origin) })
	testkit.Check(t, chromedp.Do(ctx, chromedp.EmulateViewport(1280, 800), chromedp.Navigate(origin)))
	return b
}

func (b *tab) note(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		b.requests = append(b.requests, e.Request.URL)
	case *runtime.EventExceptionThrown:
		b.faults = append(b.faults, fmt.Sprintf("%s %+v", e.ExceptionDetails.Text, e.ExceptionDetails.Exception))
	case *cdplog.EventEntryAdded:
		if e.Entry.Source == "security" {
			b.faults = append(b.faults, e.Entry.Text)
		}
	}
}

func (b *tab) judge(origin string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.requests) == 0 {
		b.t.Error("no request was seen")
	}
	for _, url := range b.requests {
		if !strings.HasPrefix(url, origin+"/") && !strings.HasPrefix(url, "data:") {
			b.t.Errorf("the page asked for %s", url)
		}
	}
	for _, fault := range b.faults {
		b.t.Error(fault)
	}
}

func (b *tab) run(script string) {
	b.t.Helper()
	testkit.Check(b.t, chromedp.Do(b.ctx, chromedp.Evaluate[chromedp.Void](script)))
}

// await waits until an expression, as a string, holds each of the texts.
func (b *tab) await(expression string, texts ...string) {
	b.t.Helper()
	testkit.Check(b.t, lab.Await(b.ctx, func() error {
		got, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
		for _, text := range texts {
			if err == nil && !strings.Contains(got, text) {
				err = fmt.Errorf("%s is %q, which lacks %q", expression, got, text)
			}
		}
		return err
	}))
}

// sees waits until an element is visible, and holds each of the texts.
func (b *tab) sees(selector string, texts ...string) {
	b.t.Helper()
	b.await(fmt.Sprintf("(e => e?.checkVisibility() && e.textContent)(document.querySelector(%q))", selector), texts...)
}

func (b *tab) counts(selector string, n int) {
	b.t.Helper()
	b.await(fmt.Sprintf("`<${document.querySelectorAll(%q).length}>`", selector), fmt.Sprintf("<%d>", n))
}

func (b *tab) click(selector string) {
	b.t.Helper()
	b.run(fmt.Sprintf("document.querySelector(%q).click()", selector))
}

// fitsEverywhere tries a desk and a phone, in light and dark.
func (b *tab) fitsEverywhere(name string) {
	b.t.Helper()
	for scheme, background := range map[string]string{"light": "rgb(244, 245, 248)", "dark": "rgb(14, 17, 24)"} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
		testkit.Check(b.t, err)
		b.await("getComputedStyle(document.body).backgroundColor", background)
		for _, width := range []int64{375, 1280} {
			testkit.Check(b.t, chromedp.Do(b.ctx, chromedp.EmulateViewport(width, 800)))
			b.await("(e => e.firstChild.viewBox.baseVal.width === e.clientWidth)(document.getElementById('topology'))", "true")
			b.await("document.documentElement.scrollWidth <= innerWidth", "true")
			if *screenshots != "" {
				png, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
				testkit.Check(b.t, err)
				testkit.Check(b.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%s-%d.png", name, scheme, width)), png, 0o644))
			}
		}
	}
}
