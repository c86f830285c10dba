// SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0
// Reports the file pages that one process tree uses, cached or not, and the paths that it looks up.
// quickthaw-launch's record/ebpf.rs fills the maps and reads the events.
#define RING_BYTES (8 << 20)
#include "common.h"
#include "launch_types.h"

#define AT_FDCWD (-100)
#define PATH_MAX 4096
#define NAME_MAX 255
#define MAX_DEPTH 512
#define NO_ARGUMENT 0xff
#define FAULT_PRESENT_OR_WRITE 3

enum kind { TOUCH, NAME, EXECUTABLE, RESOLVE, LINK, LIST };
enum moment { ON_RETURN, ON_OPEN, ON_ENTRY };

// How to read one system call.
struct call {
	__u8 kind;
	__u8 moment;
	__u8 directory_argument;
	__u8 path_argument;
	// Flags that turn RESOLVE into LINK, and the argument that holds them.
	__u8 flags_argument;
	__u8 unused;
	__u16 no_follow;
};

struct header {
	__u64 time_ns;
	__u64 kind;
	__u64 inode_address;
	__u64 inode_number;
	__u64 size;
	__u64 modified_ns;
	// For TOUCH, a range of pages. Otherwise `start` is where the program's own string begins.
	__u64 start;
	__u64 end;
};

// `text` holds the names from a file up to the root, then the program's string. Each ends in NUL.
struct path_event {
	struct header header;
	char text[2 * PATH_MAX + NAME_MAX + 1];
};

struct first_process {
	__u64 namespace_device;
	__u64 namespace_inode;
	__u64 pid;
};

#define MAP(name, kind, entries, value_type) \
	struct {                             \
		__uint(type, kind);          \
		__uint(max_entries, entries); \
		__type(key, __u32);          \
		__type(value, value_type);   \
	} name SEC(".maps")

MAP(first, BPF_MAP_TYPE_HASH, 1, struct first_process);
MAP(calls, BPF_MAP_TYPE_HASH, 64, struct call);
MAP(members, BPF_MAP_TYPE_LRU_HASH, 8192, __u8);
MAP(scratch, BPF_MAP_TYPE_PERCPU_ARRAY, 1, struct path_event);

static __always_inline int is_member(void)
{
	__u32 tgid = bpf_get_current_pid_tgid() >> 32;

	return bpf_map_lookup_elem(&members, &tgid) != 0;
}

static __always_inline void admit(__u32 tgid)
{
	__u8 yes = 1;

	bpf_map_update_elem(&members, &tgid, &yes, BPF_ANY);
}

static __always_inline void describe(struct header *header, struct address_space *mapping)
{
	struct inode *inode = BPF_CORE_READ(mapping, host);
	struct inode___launch *times = (void *)inode;

	header->time_ns = bpf_ktime_get_ns();
	header->inode_address = (__u64)inode;
	header->inode_number = BPF_CORE_READ(inode, i_ino);
	header->size = BPF_CORE_READ(inode, i_size);
	header->modified_ns =
		BPF_CORE_READ(times, i_mtime_sec) * 1000000000 + BPF_CORE_READ(times, i_mtime_nsec);
}

// ---- Pages

// The size of the cached folio that holds page `index`, found by walking the page cache's tree.
static __always_inline __u64 folio_pages(struct address_space *mapping, __u64 index)
{
	__u64 entry = (__u64)BPF_CORE_READ((struct address_space___launch *)mapping, i_pages.xa_head);
	__u64 flags = 0;

	for (int level = 0; level < 6 && (entry & 3) == 2 && entry > 4096; level++) {
		struct xa_node *node = (void *)(entry - 2);
		void **slots = (void *)node + bpf_core_field_offset(struct xa_node, slots);
		__u64 slot = index >> BPF_CORE_READ(node, shift) & 63;

		bpf_probe_read_kernel(&entry, sizeof(entry), slots + slot);
		// A small internal entry names the sibling slot that holds the folio.
		if ((entry & 3) == 2 && entry < 256)
			bpf_probe_read_kernel(&entry, sizeof(entry), slots + (entry >> 2));
	}
	if (!entry || entry & 3)
		return 1;
	bpf_probe_read_kernel(&flags, sizeof(flags), (void *)entry);
	if (!(flags >> bpf_core_enum_value(enum pageflags, PG_head) & 1))
		return 1;
	return 1ull << (BPF_CORE_READ((struct folio *)entry, _flags_1) & 0xff);
}

static __always_inline void touch(struct address_space *mapping, __u64 start, __u64 end)
{
	struct header header = { .kind = TOUCH, .start = start, .end = end };

	describe(&header, mapping);
	emit(&header, sizeof(header));
}

// A fault maps whole folios, whose other pages are then used without any trace.
static __always_inline void touch_folios(struct address_space *mapping, __u64 first, __u64 last)
{
	touch(mapping, first & -folio_pages(mapping, first),
	      (last | (folio_pages(mapping, last) - 1)) + 1);
}

SEC("tp_btf/mm_filemap_get_pages")
int BPF_PROG(mm_filemap_get_pages, struct address_space *mapping, __u64 first_page, __u64 last_page)
{
	if (is_member())
		touch(mapping, first_page, last_page + 1);
	return 0;
}

SEC("tp_btf/mm_filemap_map_pages")
int BPF_PROG(mm_filemap_map_pages, struct address_space *mapping, __u64 first_page, __u64 last_page)
{
	if (is_member())
		touch_folios(mapping, first_page, last_page);
	return 0;
}

SEC("tp_btf/mm_filemap_fault")
int BPF_PROG(mm_filemap_fault, struct address_space *mapping, __u64 page)
{
	if (is_member())
		touch(mapping, page, page + 1);
	return 0;
}

static long touch_address(struct task_struct *task, struct vm_area_struct *vma, __u64 *address)
{
	struct address_space *mapping = BPF_CORE_READ(vma, vm_file, f_mapping);
	__u64 page = BPF_CORE_READ(vma, vm_pgoff) + ((*address - BPF_CORE_READ(vma, vm_start)) >> 12);

	if (mapping)
		touch_folios(mapping, page, page);
	return 0;
}

// A fault that maps a cached 2 MiB folio passes none of the tracepoints above.
SEC("tp_btf/page_fault_user")
int BPF_PROG(page_fault_user, __u64 address, struct pt_regs *regs, __u64 cause)
{
	if (!(cause & FAULT_PRESENT_OR_WRITE) && is_member())
		bpf_find_vma(bpf_get_current_task_btf(), address, touch_address, &address, 0);
	return 0;
}

// ---- Paths

struct walk {
	struct path_event *event;
	struct vfsmount *mount, *root_mount;
	struct dentry *dentry, *root;
};

// Takes one step towards the root. `header.end` becomes 1 on arrival.
static long climb(__u32 step, struct walk *walk)
{
	struct path_event *event = walk->event;
	struct vfsmount *inner = walk->mount;
	struct dentry *dentry = walk->dentry;
	__u64 used = event->header.start;
	long length;

	if (dentry == walk->root && inner == walk->root_mount) {
		event->header.end = 1;
		return 1;
	}
	if (dentry == BPF_CORE_READ(inner, mnt_root)) {
		__u64 offset = bpf_core_field_offset(struct mount, mnt);
		struct mount *mount = (void *)inner - offset;
		struct mount *parent = BPF_CORE_READ(mount, mnt_parent);

		walk->dentry = BPF_CORE_READ(mount, mnt_mountpoint);
		walk->mount = (void *)parent + offset;
		return parent == mount;
	}
	walk->dentry = BPF_CORE_READ(dentry, d_parent);
	if (walk->dentry == dentry || used >= PATH_MAX)
		return 1;
	length = bpf_probe_read_kernel_str(event->text + used, NAME_MAX + 1,
					   BPF_CORE_READ(dentry, d_name.name));
	event->header.start = used + length;
	return length <= 0;
}

static __always_inline struct file *file_of(int descriptor)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct fdtable *table = BPF_CORE_READ(task, files, fdt);
	struct file *file = 0;

	if ((unsigned int)descriptor < BPF_CORE_READ(table, max_fds))
		bpf_probe_read_kernel(&file, sizeof(file), BPF_CORE_READ(table, fd) + descriptor);
	return file;
}

// Reports the user's `string`, relative to `file` or else to the working directory.
static __noinline void report_path(__u64 kind, struct file *file, const char *string)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct fs_struct *fs = BPF_CORE_READ(task, fs);
	__u32 zero = 0;
	struct path_event *event = bpf_map_lookup_elem(&scratch, &zero);
	char initial = 0;
	long length = 0;
	__u64 used;

	if (!event)
		return;
	describe(&event->header, BPF_CORE_READ(file, f_mapping));
	event->header.kind = kind;
	event->header.start = event->header.end = 0;
	bpf_probe_read_user(&initial, 1, string);
	// An empty string, as in fstat, asks about a file that is open already.
	if (string && !initial)
		return;
	if (initial != '/') {
		struct walk walk = {
			.event = event,
			.mount = file ? BPF_CORE_READ(file, f_path.mnt) : BPF_CORE_READ(fs, pwd.mnt),
			.dentry = file ? BPF_CORE_READ(file, f_path.dentry) :
					 BPF_CORE_READ(fs, pwd.dentry),
			.root_mount = BPF_CORE_READ(fs, root.mnt),
			.root = BPF_CORE_READ(fs, root.dentry),
		};

		bpf_loop(MAX_DEPTH, climb, &walk, 0);
		if (!event->header.end)
			return;
	}
	used = event->header.start;
	if (used > PATH_MAX)
		return;
	if (string)
		length = bpf_probe_read_user_str(event->text + used, PATH_MAX, string);
	if (length >= 0 && length <= PATH_MAX)
		emit(event, sizeof(event->header) + used + length);
}

static __always_inline __u64 argument(struct pt_regs *regs, __u8 index)
{
	if (index == NO_ARGUMENT)
		return 0;
	if (index < 2)
		return index ? BPF_CORE_READ(regs, si) : BPF_CORE_READ(regs, di);
	return index == 2 ? BPF_CORE_READ(regs, dx) : BPF_CORE_READ(regs, r10);
}

static __always_inline void report_call(struct call *call, struct pt_regs *regs)
{
	int directory = argument(regs, call->directory_argument);
	int in_cwd = call->directory_argument == NO_ARGUMENT || directory == AT_FDCWD;

	report_path(argument(regs, call->flags_argument) & call->no_follow ? LINK : call->kind,
		    in_cwd ? 0 : file_of(directory), (void *)argument(regs, call->path_argument));
}

// Only exec is read on entry, because its path is gone by the time it returns.
SEC("tp_btf/sys_enter")
int BPF_PROG(sys_enter, struct pt_regs *regs, long id)
{
	__u32 number = id, zero = 0;
	struct call *call = bpf_map_lookup_elem(&calls, &number);
	struct first_process *wanted;
	struct bpf_pidns_info seen;

	if (!call || call->moment != ON_ENTRY)
		return 0;
	wanted = bpf_map_lookup_elem(&first, &zero);
	if (wanted &&
	    !bpf_get_ns_current_pid_tgid(wanted->namespace_device, wanted->namespace_inode, &seen,
					 sizeof(seen)) &&
	    seen.tgid == wanted->pid)
		admit(bpf_get_current_pid_tgid() >> 32);
	if (is_member())
		report_call(call, regs);
	return 0;
}

// By now the kernel has read the path, so its page is present.
SEC("tp_btf/sys_exit")
int BPF_PROG(sys_exit, struct pt_regs *regs, long result)
{
	struct call *call;
	__u32 number;

	if (!is_member())
		return 0;
	number = BPF_CORE_READ(regs, orig_ax);
	call = bpf_map_lookup_elem(&calls, &number);
	if (!call || call->moment == ON_ENTRY)
		return 0;
	report_call(call, regs);
	if (call->moment == ON_OPEN && result >= 0)
		report_path(NAME, file_of(result), 0);
	return 0;
}

// ---- Processes

SEC("tp_btf/sched_process_exec")
int BPF_PROG(sched_process_exec, struct task_struct *task)
{
	if (is_member())
		report_path(EXECUTABLE, BPF_CORE_READ(task, mm, exe_file), 0);
	return 0;
}

SEC("tp_btf/sched_process_fork")
int BPF_PROG(sched_process_fork, struct task_struct *parent, struct task_struct *child)
{
	__u32 tgid = BPF_CORE_READ(child, tgid);

	if (is_member())
		admit(tgid);
	else // An outsider may be given the number of a member that has ended.
		bpf_map_delete_elem(&members, &tgid);
	return 0;
}
