package main

import (
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
)

// attachmentRow sends a large attachment up and down through a new instance, and watches its memory.
func (b *bench) attachmentRow() {
	b.section(fmt.Sprintf("A %d MiB attachment, up and down", b.attachmentMiB))
	results := interleave(b, min(b.rounds, 2), b.stores(), func(kind storeKind) (growthMiB float64) {
		check(b.scoped(func() {
			g := b.emptyDeployment(kind).start()
			user := g.as(0).with("Content-Type: application/octet-stream")
			uploadAndDownload(user, "/"+app+"/small/file", 1<<10)
			growthMiB = g.peakGrowthKiB(func() { uploadAndDownload(user, "/"+app+"/large/file", int64(b.attachmentMiB)<<20) }) / 1024
		}))
		return growthMiB
	})
	for i, kind := range b.stores() {
		b.add(figure{work: fmt.Sprintf("Growth of resident memory at the peak, %s", kind), unit: "MiB", ours: results[i], target: atMost(32)})
	}
}

func uploadAndDownload(user endpoint, path string, size int64) {
	sent, received := crc32.NewIEEE(), crc32.NewIEEE()
	up := user.send("PUT", path, io.LimitReader(io.TeeReader(rand.NewChaCha8([32]byte{}), sent), size))
	defer up.Body.Close()
	expect(up.StatusCode == http.StatusCreated, "PUT %s: %s", path, up.Status)
	down := user.send("GET", path, nil)
	defer down.Body.Close()
	expect(must(io.Copy(received, down.Body)) == size && received.Sum32() == sent.Sum32(), "the attachment came back changed: %s", down.Status)
}
