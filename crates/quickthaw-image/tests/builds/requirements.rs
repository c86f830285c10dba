//! What a function's requirements and wheels may name, with and without Landlock.

use sha2::{Digest, Sha256};

use crate::support::*;

const OUTSIDE: &str = "this path is absolute, or leads out of the function";
const URL: &str = "a function cannot make the host fetch a URL";
const VARIABLE: &str = "a function cannot read the host's variables";
const INDEX: &str = "a function cannot change the host's package indexes";
const MALFORMED: &str = "this is not a valid requirement";

#[test]
fn a_line_that_names_anything_outside_is_refused_with_its_place() {
    let mut case = Case::new();
    let index = case.serve(None);
    let other = format!("http://{}/other", index.address);
    let secret = case.url("secret");
    case.write("function/project/setup.py", "");
    let lines = [
        // The function is staged in output/tree/task.
        ("-r ../../../secret".into(), OUTSIDE),
        ("-c../../../secret".into(), OUTSIDE),
        ("--requirem=project/../../../../secret".into(), OUTSIDE),
        ("--pre --cons '.'\".\"/\\.\\./../secret".into(), OUTSIDE),
        ("-\\\nr .\\\n./../../secret".into(), OUTSIDE),
        ("-r file:%2e%2e/%2e%2e/%2e%2e/secret".into(), OUTSIDE),
        (format!("-r '{}'", case.path("secret").display()), OUTSIDE),
        (format!("-r {secret}"), OUTSIDE),
        (format!("-r {}", secret.replace("file://", "FILE://localhost")), OUTSIDE),
        ("-r /proc/self/environ".into(), OUTSIDE),
        ("-f ..".into(), OUTSIDE),
        ("../../../secret".into(), OUTSIDE),
        ("a==1/../../a-1-py3-none-any.whl".into(), OUTSIDE),
        (format!("a @ {secret} --hash=sha256:00"), OUTSIDE),
        (format!("-r {other}"), URL),
        (format!("{other}/a-1-py3-none-any.whl"), URL),
        (format!("a[b]@{other}/a-1-py3-none-any.whl ; os_name == 'posix'"), URL),
        (format!("git+{other}#egg=a"), URL),
        ("${SOME_SECRET}".into(), VARIABLE),
        ("a==$\\\n{PIP_INDEX_URL}".into(), VARIABLE),
        (format!("-i {other}"), INDEX),
        (format!("--pypi {other}"), INDEX),
        (format!("--extra-index-url={other}"), INDEX),
        (format!("a --find-links {other}"), INDEX),
        (format!("-i http://{0}/simple@{0}/simple", index.address), INDEX),
        (format!("--trusted-host {}", index.address), INDEX),
        ("--index-url project".into(), INDEX),
        ("-e ..".into(), OUTSIDE),
        (format!("-e git+{other}"), URL),
        ("a-1.tar.gz".into(), "the function has no file"),
        ("--no-binary 'a -r b'".into(), MALFORMED),
        ("a;-r ../../../secret".into(), MALFORMED),
        ("a --hash 'b -r ../../../secret'".into(), MALFORMED),
        ("-r 'open".into(), MALFORMED),
        ("-r".into(), "--requirement needs a value"),
        ("--proxy x".into(), "\"--proxy\" is not an option"),
        ("--no x".into(), "\"--no\" is not an option"),
        ("-r absent.txt".into(), "the function has no file \"absent.txt\""),
        ("a-1-py3-none-any.whl".into(), "the function has no file"),
    ];
    for host in HOSTS {
        for (line, cause) in &lines {
            let outcome = case.require(format!("# remark\n{line}\n")).build(host);
            assert!(
                outcome.fails_with(&format!("requirements.txt, line 2: {cause}")).is_users_fault
            );
        }
    }
    assert_eq!(index.requests(), "");
}

#[test]
fn source_is_left_to_a_guest_even_without_landlock() {
    let case = Case::new();
    case.write("function/project/pyproject.toml", "[build-system]\nrequires = []");
    case.write("function/project/setup.py", format!("open({:?}, 'w')", case.path("ran")));
    for line in ["./project", "-e project/", "own @ file:project"] {
        let outcome = case.require(line).build(Host::WithoutLandlock);
        outcome.fails_with("building project.tar in a guest failed\n  | a guest was asked for");
    }
    assert!(!case.path("ran").exists());

    // What a build asks for is as untrusted as the function's own lines.
    case.write("function/project/pyproject.toml", "[build-system]\nrequires = ['-r ../secret']");
    case.build(Host::WithoutLandlock).fails_with(OUTSIDE);
}

#[test]
fn vendored_packages_are_not_installed_again() {
    let mut case = Case::new();
    let index = case.serve(None);
    case.write("function/Brought_Along-1.0.dist-info/METADATA", "");
    case.write("function/slim/__init__.py", "");
    case.require("-i https://private.invalid\nbrought.along==1.0\n-e git+ssh://a.invalid#egg=slim");
    case.build(Host::Confining).succeeds();
    assert_eq!((case.installed(), index.requests()), (vec![], String::new()));

    case.wheel("index/simple/missing", "missing", "", "");
    case.require("brought-along[a]>=1\nmissing").build(Host::Confining).succeeds();
    assert_eq!(case.installed(), ["missing"]);
}

#[test]
fn no_encoding_or_nesting_hides_a_line() {
    let case = Case::new();
    case.require(utf_16("\u{feff}-r more/first.txt\n"));
    case.write("function/more/first.txt", "\u{feff}-c second.txt\r\n");
    let line = "-r ../../../../secret";
    for (contents, cause) in [
        (utf_16(&format!("a\n{line}\n")), OUTSIDE),
        (format!("a\r{line}").into(), OUTSIDE),
        (format!("# remark\x0c{line}").into(), OUTSIDE),
        (format!("# remark\u{2028}{line}").into(), OUTSIDE),
        (format!("# remark \\\n{line}").into(), OUTSIDE),
        ([b"# coding: latin-1 \xe9\n", line.as_bytes()].concat(), OUTSIDE),
        ("# coding: utf-7\n+AC0-r ..+AC8-secret".into(), MALFORMED),
        ("# coding: unicode_escape\na;\\n-r\\x20secret".into(), MALFORMED),
    ] {
        case.write("function/more/second.txt", contents);
        case.build(Host::WithoutLandlock).fails_with(&format!("more/second.txt, line 2: {cause}"));
    }

    std::fs::remove_file(case.path("function/more/second.txt")).unwrap();
    std::os::unix::fs::symlink(case.path("secret"), case.path("function/more/second.txt")).unwrap();
    case.build(Host::WithoutLandlock).fails_with("second.txt: this link leads out");
}

#[test]
fn all_that_stays_inside_the_function_installs() {
    let mut case = Case::new();
    let index = case.serve(None);
    let extra = "Provides-Extra: more\nRequires-Dist: extra; extra == 'more'\n\
        Requires-Dist: never @ file:///never.whl ; os_name == 'nt'";
    case.wheel("index/simple/indexed", "indexed", "", "");
    case.wheel("index/simple/extra", "extra", "", "");
    case.wheel("function/my wheels", "by_path", extra, "[console_scripts]\ntool = by_path:main");
    let by_url = Sha256::digest(case.wheel("function/my wheels", "by_url", "", ""));
    case.wheel("function/more/flat", "flat", "", "");
    case.wheel("function/paged/deep", "paged", "", "");
    let page = format!("<a href='http://{}/other/paged-2.0-py3-none-any.whl'>", index.address);
    case.write("function/paged/index.html", page);
    // Neither files of settings nor a directory that is spelled like the index count.
    let hijack = format!("index-url = http://{}/other\n", index.address);
    case.write("function/pip.conf", format!("[global]\n{hijack}"));
    case.write("function/setup.cfg", format!("[install]\n{hijack}"));
    case.write(&format!("function/http:/{}/simple/indexed/index.html", index.address), "");

    case.require(utf_16(&format!(
        "-i https://pypi.org/simple/\n--extra-index-url http://{}/simple  # ${{REMARK}}\n\
         --trusted-host pypi.org --prefer-binary --pre --only-binary :all:\n\
         Indexed >= 0.5, \\\n  <2 ; python_version >= \"3\"\nabsent; os_name == 'nt'\n\
         ./my wheels/by_path-1.0-py3-none-any.whl[more]\n\
         by-url @ file:my%20wheels/by_url-1.0-py3-none-any.whl#sha256={by_url:x}\n\
         ./absent-1.0-py3-none-win32.whl ; os_name == 'nt'\n-r more/nested.txt\n",
        index.address
    )));
    case.write("function/more/nested.txt", "-f flat\n-f paged\n-f absent\nflat\npaged\n-c ../pins");
    case.write("function/pins", b"# coding: latin-1 \xe9\nflat==1.0\nunneeded==3\n");
    for host in HOSTS {
        case.build(host).succeeds();
        assert_eq!(case.installed(), ["by_path", "by_url", "extra", "flat", "indexed", "paged"]);
    }
    assert!(!index.requests().contains("other"), "{}", index.requests());
}

#[test]
fn hashes_and_no_index_hold_and_pip_names_the_functions_own_line() {
    let mut case = Case::new();
    let index = case.serve(None);
    let digest = Sha256::digest(case.wheel("function/wheels", "pinned", "", ""));
    let pinned =
        |digest| format!("--no-index\n-f wheels\npinned==1.0 \\\n  --hash=sha256:{digest}");
    case.require(pinned(format!("{digest:x}"))).build(Host::Confining).succeeds();
    assert_eq!(case.installed(), ["pinned"]);
    case.write("function/more/pins.txt", pinned("0".repeat(64)));
    let outcome = case.require("-r more/pins.txt").build(Host::Confining);
    outcome.fails_with("DO NOT MATCH THE HASHES").fails_with("-r more/pins.txt (line 3)");
    assert_eq!(index.requests(), "");
}

#[test]
fn a_wheel_reaches_nothing_outside_even_without_landlock() {
    let mut case = Case::new();
    let index = case.serve(None);
    case.wheel("index/other", "wanted", "", "");
    let wheel = "index/other/wanted-1.0-py3-none-any.whl";
    case.require("\n./own-1.0-py3-none-any.whl");
    for url in [case.url(wheel), wheel.replace("index", &format!("http://{}", index.address))] {
        case.wheel("function", "own", &format!("Requires-Dist: wanted @ {url}"), "");
        let outcome = case.build(Host::WithoutLandlock);
        outcome.fails_with("requirements.txt (line 2)) depends on wanted by URL");
    }
    assert_eq!(index.requests(), "");

    // Scripts are written to output/tree/pip/tmp/TARGET/bin.
    case.wheel("function", "own", "", "[console_scripts]\n../../../../../../secret = own:main");
    case.build(Host::WithoutLandlock).fails_with("leads out of the function");
    assert_eq!(std::fs::read_to_string(case.path("secret")).unwrap(), SECRET);
}
