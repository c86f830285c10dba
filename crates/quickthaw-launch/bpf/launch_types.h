// SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0
// The kernel types that launch.bpf.c reads. A "___launch" suffix adds fields to a type in common.h.
#pragma once

struct inode___launch {
	long long i_mtime_sec;
	__u32 i_mtime_nsec;
} RELOCATED;

struct xarray {
	void *xa_head;
} RELOCATED;

struct xa_node {
	unsigned char shift;
	void *slots[64];
} RELOCATED;

struct address_space___launch {
	struct xarray i_pages;
} RELOCATED;

enum pageflags { PG_head };

struct folio {
	unsigned long _flags_1;
} RELOCATED;

struct qstr {
	const unsigned char *name;
} RELOCATED;

struct dentry {
	struct dentry *d_parent;
	struct qstr d_name;
} RELOCATED;

struct vfsmount {
	struct dentry *mnt_root;
} RELOCATED;

struct mount {
	struct mount *mnt_parent;
	struct dentry *mnt_mountpoint;
	struct vfsmount mnt;
} RELOCATED;

struct path {
	struct vfsmount *mnt;
	struct dentry *dentry;
} RELOCATED;

struct file {
	struct address_space *f_mapping;
	struct path f_path;
} RELOCATED;

struct fdtable {
	unsigned int max_fds;
	struct file **fd;
} RELOCATED;

struct files_struct {
	struct fdtable *fdt;
} RELOCATED;

struct fs_struct {
	struct path root;
	struct path pwd;
} RELOCATED;

struct vm_area_struct {
	unsigned long vm_start;
	unsigned long vm_pgoff;
	struct file *vm_file;
} RELOCATED;

struct mm_struct {
	struct file *exe_file;
} RELOCATED;

struct task_struct {
	int pid;
	int tgid;
	struct mm_struct *mm;
	struct fs_struct *fs;
	struct files_struct *files;
} RELOCATED;

struct pt_regs {
	unsigned long di;
	unsigned long si;
	unsigned long dx;
	unsigned long r10;
	unsigned long orig_ax;
} RELOCATED;
