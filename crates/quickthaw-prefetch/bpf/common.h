// SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0
// What every program here shares: the few kernel types that they read, and the event ring.
// The loader relocates each field against the running kernel's BTF.
#pragma once

#include <linux/types.h>
#include <linux/bpf.h>
#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>
#include <bpf/bpf_tracing.h>

#define RELOCATED __attribute__((preserve_access_index))

struct inode {
	unsigned long i_ino;
	long long i_size;
} RELOCATED;

struct address_space {
	struct inode *host;
} RELOCATED;

#ifndef RING_BYTES
#define RING_BYTES (1 << 20)
#endif

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, RING_BYTES);
} events SEC(".maps");

// Counts events that did not fit into the ring.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} lost SEC(".maps");

static __always_inline void emit(void *event, __u64 size)
{
	// The reader comes by on a timer, so the traced process never pays for a wake-up.
	if (bpf_ringbuf_output(&events, event, size, BPF_RB_NO_WAKEUP)) {
		__u32 zero = 0;
		__u64 *count = bpf_map_lookup_elem(&lost, &zero);

		if (count)
			__sync_fetch_and_add(count, 1);
	}
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
