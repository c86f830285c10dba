//! The operator's settings apply, and a function's author learns no credential in them.

use std::process::Command;

use crate::support::*;

#[test]
fn configuration_files_certificates_netrc_and_local_wheels_apply() {
    let mut case = Case::new();
    run(Command::new("openssl")
        .args(["req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"])
        .args(["-subj", "/CN=index", "-addext", "subjectAltName=DNS:localhost"])
        .args(["-keyout", "key.pem", "-out", "ca.pem"])
        .current_dir(case.path("")));
    let read = |name| std::fs::read(case.path(name)).unwrap();
    case.write("server.pem", [read("key.pem"), read("ca.pem")].concat());
    let index = case.serve(Some("server.pem"));
    case.wheel("index/simple/remote", "remote", "", "");
    case.wheel("wheels", "local", "", "");
    case.wheel("elsewhere", "linked", "", "");
    let linked = |dir| case.path(&format!("{dir}/linked-1.0-py3-none-any.whl"));
    std::os::unix::fs::symlink(linked("elsewhere"), linked("wheels")).unwrap();
    case.write(".netrc", "machine localhost login me password word\n");
    case.write(
        ".config/pip/pip.conf",
        format!(
            "[global]\nrequire-virtualenv = true\nextra-index-url =\n\
             [install]\nindex-url = https://{}/simple\nextra-index-url =\n",
            index.address.replace("127.0.0.1", "localhost")
        ),
    );
    for name in ["PIP_CONFIG_FILE", "PIP_INDEX_URL", "PIP_NO_CACHE_DIR"] {
        case.variables.remove(name);
    }
    case.set("PIP_CACHE_DIR", "~/downloads");
    case.set("PIP_FIND_LINKS", "~/wheels");
    // A relative path is the operator's too.
    case.write("function/ca.pem", "no certificate");
    case.require("remote\nlocal\nlinked");
    for variable in ["PIP_CERT", "REQUESTS_CA_BUNDLE"] {
        case.set(variable, "ca.pem");
        case.build(Host::Confining).succeeds();
        assert_eq!(case.installed(), ["linked", "local", "remote"]);
        case.variables.remove(variable);
    }
    assert!(index.requests().contains("/simple/remote/ Basic bWU6d29yZA=="));
    assert!(case.path("downloads/http-v2").exists());
    assert_eq!(index.requests().matches(".whl").count(), 1, "the second build has it cached");

    case.write(".config/pip/pip.conf", format!("[global]\n{SECRET}\n"));
    assert!(!case.build(Host::Confining).fails_with("pip.conf, line 2").is_users_fault);
}

#[test]
fn a_proxy_and_logins_in_urls_apply_and_are_never_shown() {
    let mut case = Case::new();
    let index = case.serve(None);
    let address = &index.address;
    case.set("PIP_INDEX_URL", format!("http://me:word@{address}/{SECRET}/simple"));
    case.set("http_proxy", format!("http://you:pass@{address}"));
    case.require("hangs-up").build(Host::Confining).fails_with("/****/simple/hangs-up/");
    let request =
        format!("http://{address}/{SECRET}/simple/hangs-up/ Basic bWU6d29yZA== Basic eW91OnBhc3M=");
    assert!(index.requests().contains(&request), "{}", index.requests());

    // pip quotes a proxy that it cannot parse.
    case.set("http_proxy", format!("http://you:{SECRET}@127.0.0.1:port"));
    case.build(Host::Confining).fails_with("****@127.0.0.1:port");
}
