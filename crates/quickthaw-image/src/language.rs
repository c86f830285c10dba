//! `/var/lang`: a runtime's interpreter, with AWS's client for it. All functions of a runtime share it.

use std::env;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use quickthaw_sys::Observer;

use crate::archive::Tree;
use crate::interpreter::{Interpreter, System};
use crate::{Result, Runtime, cache, npm, pip, proxy, tool};

/// The transports in `runtime/` rely on the insides of these versions.
const PYTHON_CLIENT: &str = "awslambdaric==4.2.3";
const NODE_CLIENT: &str = "aws-lambda-ric@3.3.0";
const NODE_24_CLIENT: &str = "aws-lambda-ric@4.0.2";

/// So that a missing program shows before anything is downloaded.
pub fn check_host(cache: &Path, runtime: Runtime) -> Result<()> {
    let is_debians = [Runtime::DEFAULT_PYTHON, Runtime::Provided].contains(&runtime);
    if !is_debians && !cache.join(entry_name(runtime)).exists() {
        tool::MICROMAMBA.locate()?;
    }
    Ok(())
}

fn entry_name(runtime: Runtime) -> String {
    format!("{runtime}-1")
}

/// Returns the directory. A provided runtime has none.
pub fn cached(
    cache: &Path,
    system: &System,
    runtime: Runtime,
    observer: &dyn Observer,
) -> Result<Option<PathBuf>> {
    let package = match runtime {
        Runtime::Provided => return Ok(None),
        Runtime::Python(minor) => format!("python=3.{minor}"),
        Runtime::Node(major) => format!("nodejs={major}"),
    };
    let entry = cache::entry(cache, &entry_name(runtime), |seals| {
        observer.step(&format!("Fetching {runtime} and AWS's client for it, which is done once"));
        let lang = std::path::absolute(seals.path("lang"))?;
        if runtime == Runtime::DEFAULT_PYTHON {
            fs_err::create_dir_all(lang.join("bin"))?;
            for name in ["python", "python3", &runtime.to_string()] {
                symlink("/usr/bin/python3", lang.join("bin").join(name))?;
            }
        } else {
            fetch_from_conda(&package, &lang)?;
        }
        let interpreter = interpreter(system, runtime, Some(&lang))?;
        match runtime {
            Runtime::Node(_) => add_node_client(&interpreter, cache, &lang),
            _ => add_python_client(&interpreter, cache, &lang),
        }
    })?;
    Ok(Some(entry.path("lang")))
}

/// The one that installs a function's dependencies. A `bootstrap` has Debian's Python.
pub fn interpreter<'a>(
    system: &'a System,
    runtime: Runtime,
    lang: Option<&Path>,
) -> Result<Interpreter<'a>> {
    Ok(match lang.filter(|_| runtime != Runtime::DEFAULT_PYTHON) {
        Some(lang) => Interpreter { system, prefix: std::path::absolute(lang)?, runtime },
        None => system.python(),
    })
}

fn fetch_from_conda(package: &str, lang: &Path) -> Result<()> {
    let downloads = lang.with_file_name("downloads");
    let channel = env::var("QUICKTHAW_CONDA_CHANNEL").ok().filter(|url| !url.is_empty());
    let mut job = tool::MICROMAMBA.job("fetching an interpreter from conda-forge")?;
    proxy::pass_on(&mut job);
    channel.iter().for_each(|url| job.hide_credentials(url));
    let certificates = ["SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE"];
    job.command
        .envs(certificates.iter().filter_map(|name| Some((name, env::var_os(name)?))))
        .env("HOME", &downloads)
        .env("MAMBA_ROOT_PREFIX", &downloads)
        .args(["create", "--quiet", "--yes", "--no-rc", "--no-pyc", "--always-copy"])
        .args(["--override-channels", "--channel", channel.as_deref().unwrap_or("conda-forge")])
        .args(["--platform", "linux-64", "--relocate-prefix", "/var/lang", package, "--prefix"])
        .arg(lang);
    job.run_unconfined(&[])?;
    let tree = Tree::at(lang)?;
    for unneeded in ["conda-meta", "man", "share/doc", "share/info", "share/man"] {
        tree.remove(unneeded.as_ref())?;
    }
    Ok(fs_err::remove_dir_all(downloads)?)
}

fn add_python_client(python: &Interpreter<'_>, cache: &Path, lang: &Path) -> Result<()> {
    let packages = lang.join(format!("lib/{}/site-packages", python.runtime));
    Tree::at(lang)?.remove(packages.strip_prefix(lang).unwrap_or(&packages))?;
    fs_err::create_dir_all(packages.parent().unwrap_or(lang))?;
    let scratch = lang.with_file_name("pip");
    pip::install_wheels(python, &[PYTHON_CLIENT, "boto3"], cache, &scratch, &packages)?;
    python.compile(&lang.join("lib"), "/var/lang/lib")
}

/// Only its JavaScript. It looks for its native module beside itself, and finds the transport.
fn add_node_client(node: &Interpreter<'_>, cache: &Path, lang: &Path) -> Result<()> {
    let (package, main) = match node.runtime {
        Runtime::Node(24..) => (NODE_24_CLIENT, "index.mjs"),
        _ => (NODE_CLIENT, "dist/index.mjs"),
    };
    let scratch = lang.with_file_name("npm");
    let unpacked = npm::fetch(node, package, cache, &scratch)?;
    let client = lang.join("client");
    fs_err::create_dir(&client)?;
    for (from, to) in [(main, "index.mjs"), ("LICENSE", "LICENSE"), ("NOTICE", "NOTICE")] {
        fs_err::rename(unpacked.join(from), client.join(to))?;
    }
    let transport = r#"module.exports = require("/var/runtime/node/transport.cjs");"#;
    fs_err::write(client.join("rapid-client.node.js"), transport)?;
    Ok(fs_err::remove_dir_all(scratch)?)
}
