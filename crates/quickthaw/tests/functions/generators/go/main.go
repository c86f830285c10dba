// Draws from each generator at start-up, and again for each request.
package main

import (
	secure "crypto/rand"
	"encoding/json"
	"fmt"
	"hash/maphash"
	"math/rand"
	"net/http"
	"time"
)

var own = rand.New(rand.NewSource(time.Now().UnixNano()))

func draw() map[string]string {
	key := make([]byte, 16)
	secure.Read(key)
	return map[string]string{
		"crypto/rand": fmt.Sprint(key),
		"math/rand":   fmt.Sprint(rand.Int63()),
		"rand.New":    fmt.Sprint(own.Int63()),
		"maphash":     fmt.Sprint(new(maphash.Hash).Sum64()),
	}
}

func main() {
	rand.Seed(time.Now().UnixNano())
	draw()
	// It listens before it is ready, as many servers do.
	ready := time.Now().Add(500 * time.Millisecond)
	http.ListenAndServe(":8080", http.HandlerFunc(func(answer http.ResponseWriter, _ *http.Request) {
		if time.Now().Before(ready) {
			answer.WriteHeader(503)
		}
		json.NewEncoder(answer).Encode(draw())
	}))
}
