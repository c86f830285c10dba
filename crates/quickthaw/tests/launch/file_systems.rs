//! What differs between file systems: how pages find their paths, their metadata, and their folios.

use quickthaw_launch::profile::ProgramProfile;
use quickthaw_sys::envelope::Format;

use crate::sandbox::{Recorder, Sandbox};

/// Reads page 3 of `a` and maps page 1500 of `b`, after `setup` has made both under `mnt`.
fn credits(setup: &str, [a, b]: [&str; 2]) {
    let sandbox = Sandbox::with(Recorder::Ptrace);
    let script = format!(
        r#"mkdir mnt; fill() {{ head -c 8M /dev/urandom >"$1"; }}
        {setup}
        use='import mmap, os
os.pread(os.open("mnt/{a}", 0), 1, 4096 * 3)
mmap.mmap(os.open("mnt/{b}", 0), 0, prot=mmap.PROT_READ)[4096 * 1500]'
        "$Q" run --profile ebpf -- python3 -Sc "$use"
        $AS "$Q" run --profile ptrace -- python3 -Sc "$use""#
    );
    std::fs::write(sandbox.path("script"), script).unwrap();
    // The mounts and their loop devices end with the namespace.
    sandbox.run("unshare --mount sh -e script");
    for recorder in ["ebpf", "ptrace"] {
        let profile = ProgramProfile::load(&sandbox.path(recorder)).unwrap().profile;
        let [a, b] = [a, b].map(|name| {
            let path = sandbox.path("mnt").join(name);
            profile.pages_of(
                profile
                    .files
                    .iter()
                    .position(|f| f.name() == path)
                    .map(quickthaw_prefetch::FileId::new)
                    .expect(name),
            )
        });
        assert_eq!(profile.recorder, recorder);
        assert!(a.contains(3) && a.pages() == 1, "{recorder}: {a:?}");
        assert!(b.contains(1500) && !b.contains(3), "{recorder}: {b:?}");
    }
}

#[test]
#[ignore = "needs root"]
fn root_overlayfs_with_a_lower_and_a_copied_up_file() {
    let setup = "mkdir lower upper work; fill lower/a; fill lower/b
        mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay mnt
        echo >>mnt/a";
    credits(setup, ["a", "b"]);
}

#[test]
#[ignore = "needs root"]
fn root_btrfs_snapshots_whose_files_share_number_size_and_time() {
    let setup = "truncate -s 200M disk; mkfs.btrfs -q disk >/dev/null; mount -o loop disk mnt
        btrfs -q subvolume create mnt/one; fill mnt/one/file
        btrfs -q subvolume snapshot mnt/one mnt/two";
    credits(setup, ["one/file", "two/file"]);
}

#[test]
#[ignore = "needs root"]
fn root_xfs_with_a_reflinked_copy() {
    let setup = "truncate -s 300M disk; mkfs.xfs -q disk; mount -o loop disk mnt
        fill mnt/a; cp -p --reflink mnt/a mnt/b";
    credits(setup, ["a", "b"]);
}

#[test]
#[ignore = "needs root"]
fn root_replayed_lookups_leave_the_program_no_metadata_to_read() {
    let blocks_read = Sandbox::with(Recorder::Ebpf).run(
        r#"unshare --mount sh -ec '
        mkdir mnt; truncate -s 64M disk; mkfs.ext4 -q disk; mount -o loop disk mnt
        for n in $(seq 40); do mkdir mnt/$n; ln -s $(printf %0100d 0) mnt/$n/link; done
        echo data >mnt/file
        look="cksum mnt/file; ls -lR mnt/[0-9]*"
        for n in 1 2 3; do "$Q" run --profile p -- sh -c "$look" >/dev/null; flock .p.recording true; done
        reads() { cut -c-8 /sys/dev/block/$(mountpoint -d mnt)/stat; }
        for prefix in env "$Q run --profile p --sorted --"; do
            umount mnt; mount -o loop disk mnt
            $prefix true; before=$(reads); ls -lR mnt/[0-9]* >/dev/null; echo $(($(reads) - before))
        done'"#,
    );
    let blocks: Vec<u32> = blocks_read.lines().map(|line| line.parse().unwrap()).collect();
    assert!(blocks[0] >= 40 && blocks[1] == 0, "{blocks:?}");
}

#[test]
#[ignore = "needs root"]
fn root_metadata_blocks_are_read_through_the_device_unless_the_profile_has_moved() {
    let shown = Sandbox::with(Recorder::Ebpf).run(
        r#"unshare --mount sh -ec '
        mkdir mnt other; truncate -s 64M disk; mkfs.ext4 -qb 4096 disk
        device=$(losetup --find --show disk); trap "losetup -d $device" EXIT; mount $device mnt
        for n in $(seq 40); do mkdir mnt/$n; echo data >mnt/$n/file; done; sync -f mnt
        for n in 1 2 3; do "$RUN" --profile p cksum mnt/[0-9]*/file >/dev/null; flock .p.recording true; done
        cold_launch() {
            umount mnt; blockdev --flushbufs $device; mount $device mnt
            strace -fyo calls -e fadvise64 "$RUN" --profile $1 sleep 0.3
            grep -c "<$device>" calls || true
        }
        cold_launch p >/dev/null
        # Without the lookups, only the blocks can have told the kernel about these files.
        umount mnt; blockdev --flushbufs $device; mount $device mnt
        sed -En "s|.*<$device>, ([0-9]+), ([0-9]+),.*|\1 \2|p" calls | while read -r at length; do
            dd if=$device of=/dev/null iflag=skip_bytes,count_bytes skip=$at count=$length status=none
        done
        reads() { cut -c-8 /sys/dev/block/$(mountpoint -d mnt)/stat; }
        before=$(reads); stat mnt/[0-9]*/file >/dev/null; echo $(($(reads) - before))
        cp p copy; cold_launch copy; mv p other; cold_launch other/p'"#,
    );
    assert_eq!(shown, "0\n0\n0\n");
}

#[test]
#[ignore = "needs root"]
fn root_a_library_is_read_as_large_folios_only_where_there_are_any() {
    let sandbox = Sandbox::new();
    // The cache cannot drop a part of a folio.
    let script = r#"mkdir mnt; truncate -s 300M disk; mkfs.$1 -q disk >/dev/null; mount -o loop disk mnt
        head -c 1M /dev/urandom >mnt/library; sync -f mnt
        for n in 1 2 3; do
            $AS "$RUN" --profile p dd if=mnt/library of=/dev/null bs=4K count=200 status=none
            flock .p.recording true
        done
        umount mnt; mount -o loop disk mnt
        strace -fo /dev/null -e none "$RUN" --profile p sleep 1
        dd if=mnt/library of=/dev/null bs=4K skip=1 count=1 iflag=nocache status=none
        fincore --noheadings --raw --output PAGES mnt/library; rm p disk"#;
    std::fs::write(sandbox.path("script"), script).unwrap();
    let cached = |kind| sandbox.run(&format!("unshare --mount sh -e script {kind}; rmdir mnt"));
    assert_eq!([cached("xfs"), cached("btrfs")], ["256\n", "199\n"]);
}
