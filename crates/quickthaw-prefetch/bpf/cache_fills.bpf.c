// SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0
// Reports each folio that enters the page cache for a watched file.
#include "common.h"

enum pageflags { PG_head };

struct folio {
	struct address_space *mapping;
	unsigned long index;
	unsigned long _flags_1;
	unsigned char _folio_order;
} RELOCATED;

// A file is known by inode number and size. Device numbers, and the high bits of inode numbers,
// differ from stat's on btrfs and overlayfs.
struct file_key {
	__u64 inode_low;
	__u64 size;
};

struct fill {
	__u64 time_ns;
	__u64 file;
	__u64 first_page;
	__u64 pages;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 64);
	__type(key, struct file_key);
	__type(value, __u64);
} watched SEC(".maps");

static __always_inline __u64 pages_in(struct folio *folio)
{
	unsigned long flags = 0;

	// The flags are always the first word, though their type has changed.
	bpf_probe_read_kernel(&flags, sizeof(flags), folio);
	if (!(flags >> bpf_core_enum_value(enum pageflags, PG_head) & 1))
		return 1;
	if (bpf_core_field_exists(folio->_folio_order))
		return 1ull << BPF_CORE_READ(folio, _folio_order);
	return 1ull << (BPF_CORE_READ(folio, _flags_1) & 0xff);
}

SEC("tp_btf/mm_filemap_add_to_page_cache")
int BPF_PROG(mm_filemap_add_to_page_cache, struct folio *folio)
{
	struct inode *inode = BPF_CORE_READ(folio, mapping, host);
	struct file_key key = { (__u32)BPF_CORE_READ(inode, i_ino), BPF_CORE_READ(inode, i_size) };
	__u64 *file = bpf_map_lookup_elem(&watched, &key);

	if (file) {
		struct fill fill = { bpf_ktime_get_ns(), *file, BPF_CORE_READ(folio, index),
				     pages_in(folio) };

		emit(&fill, sizeof(fill));
	}
	return 0;
}
